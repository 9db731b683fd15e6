"""Where each public name lives, as ``__init__.pyi`` lists it for editors and type checkers."""

with open(__file__.rpartition("_public")[0] + "__init__.pyi", encoding="utf-8") as stub:  # noqa: PTH123
    HOMES = {words[3]: words[1] for words in map(str.split, stub) if words[:1] == ["from"]}

#: The functions that take images. Each is a method of the accessor too.
METHODS = [name for name, home in HOMES.items() if home.startswith("sarcd_xr.detectors.")]
