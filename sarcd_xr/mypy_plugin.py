"""Lets mypy follow ``.sarcd`` on any xarray object: ``plugins = ["sarcd_xr.mypy_plugin"]``."""

from collections.abc import Callable

from mypy.nodes import MypyFile, TypeInfo
from mypy.plugin import AttributeContext, Plugin
from mypy.types import Instance, Type

_MODULE = "sarcd_xr.accessor"


class _Accessor(Plugin):
    def get_additional_deps(self, file: MypyFile) -> list[tuple[int, str, int]]:
        return [(10, _MODULE, -1)] if file.fullname == "sarcd_xr" else []

    def get_attribute_hook(self, fullname: str) -> Callable[[AttributeContext], Type] | None:
        is_ours = fullname.startswith("xarray.") and fullname.endswith(".sarcd")
        return self._accessor if is_ours else None

    def _accessor(self, context: AttributeContext) -> Type:
        found = self.lookup_fully_qualified(f"{_MODULE}.SarcdAccessor")
        if found and isinstance(found.node, TypeInfo):
            return Instance(found.node, [])
        return context.default_attr_type


def plugin(version: str) -> type[Plugin]:
    return _Accessor
