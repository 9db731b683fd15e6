"""``decompose``: a smooth background plus scatterers that appear and disappear."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import (
    DATED,
    DOWN,
    OTHER,
    SHARED,
    STEADY,
    UP,
    WHITE,
    Variable,
)

if TYPE_CHECKING:
    import xarray as xr

_CHANGES = {"appears": UP, "disappears": DOWN, "several_changes": OTHER}
VARIABLES = (
    SHARED
    | DATED
    | {
        "background": Variable("background intensity", units="1"),
        "scatterers": Variable(
            "scatterer intensity above the background", units="1", axis="time", above="background"
        ),
        "kind": Variable(
            "behaviour of the scatterer",
            "uint8",
            legend={"none": WHITE, "constant": STEADY} | _CHANGES,
            changes=tuple(_CHANGES),
        ),
        "certified": Variable("background proved equal to the whole-image optimum", "bool"),
    }
)


_POOL = 5


@dataclass(frozen=True)
class Polarisation:
    #: The looks of each pooled size.
    looks: tuple[float, ...]
    #: The scene's median intensity, on the date on which that is highest.
    typical: float
    #: That of the main polarisation is the fit's own.
    gain: GainFit | None = None


@dataclass(frozen=True, kw_only=True)
class DecomposeFit(Fit):
    var: str
    #: The polarisations that were left out for want of data.
    empty: tuple[str, ...] = learnt("variables", default=())
    looks: float = learnt("main")
    #: The intensities that the background may take.
    levels: tuple[float, ...] = learnt("main", "looks")
    gain: GainFit | None = learnt("main", "dates", "normalize", default=None)
    #: The scene's prior on how restless a pixel is.
    dispersion: tuple[float, ...] | None = learnt(
        "main", "looks", "gain", "sizes", "change_penalty", default=None
    )
    smoothness: float = 0
    target_penalty: float = 0
    change_penalty: float | None = None
    #: The pooled sizes, and the polarisations from the main one on. Empty for the paper's model.
    sizes: tuple[int, ...] = ()
    polarisations: dict[str, Polarisation] = learnt(
        "main", "looks", "gain", "sizes", default={}, by_variable=True
    )


@declare(
    DecomposeFit,
    VARIABLES,
    examples=(
        "scenes/ --unit amplitude --workers 2 -o port.zarr",
        "scenes/ -o ships.csv --min-pixels 40 --plot port.png",
    ),
    steps=f"{__name__}.scatterers:pixel_steps",
)
def decompose(
    obj: "xr.Dataset | xr.DataArray",
    *,
    looks: options.Looks = None,
    pfa: options.Pfa = 1e-3,
    pool: options.Pool = None,
    max_changes: Annotated[
        int | Literal["auto"] | None,
        Option("Most changes per pixel.", 1, model=True, words={"none": None}),
    ] = "auto",
    smoothness: Annotated[
        float | None, Option("Weight of the background's total variation.", 0, 1e12, model=True)
    ] = None,
    target_penalty: Annotated[
        float | None, Option("Cost of a pixel with a scatterer.", 0, 1e100, model=True)
    ] = None,
    change_penalty: Annotated[float | None, Option("Cost of a change.", model=True)] = None,
    levels: Annotated[
        Any,
        Option(
            "Background intensities, separated by commas.", parse=options.numbers, overrides=True
        ),
    ] = None,
    likelihood: Annotated[
        Literal["gamma", "rice"], Option("Law of a pixel with a scatterer.", model=True)
    ] = "gamma",
    variation: Annotated[
        Literal["log", "amplitude"], Option("Scale of the total variation.", model=True)
    ] = "log",
    solver: Annotated[Literal["numba", "pymaxflow"], Option("Exact solver.")] = "numba",
    certify: Annotated[bool, Option("Map the pixels proved free of tiling effects.")] = False,
    normalize: options.Normalize = True,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Find and date the bright objects that come and go in a series, such as ships and buildings.

    The series is split into one smooth background and sparse scatterers, after Lobry, Denis and
    Tupin. ``result.sarcd.events()`` lists what arrived and left.

    Parameters
    ----------
    looks
        Equivalent number of looks. Estimated by default.
    pfa
        Upper bound on the share of unchanged pixels that are flagged.
    pool
        Side of the widest neighbourhood whose evidence is added, 5 by default. With 1, each pixel
        is judged alone.
    max_changes
        Most changes per pixel. ``"auto"`` lets a target come and go, as does None. With ``pool=1``,
        a number or None gives the exact minimum of the paper's energy, on one polarisation.
    smoothness, target_penalty, change_penalty
        The paper's mu, lambda and eta. By default they follow from ``pfa``, the looks and the
        length of the series, and the change penalty depends on the date. ``change_penalty`` also
        makes the defaults of ``pool`` and ``max_changes`` 1, which is the paper's model.
    levels
        Increasing intensities that the background may take. By default a lattice in dB.
    likelihood
        ``"gamma"`` (Rayleigh at one look), or ``"rice"`` for steady scatterers, which is much
        slower and needs the paper's model.
    variation
        Total variation of the background's ``"log"``, or of its ``"amplitude"`` as in the paper.
    solver
        ``"numba"``, or ``"pymaxflow"``, the slow reference, which imports GPL code.
    certify
        Add ``certified``: the pixels whose background is proved to be the whole image's optimum.
    normalize
        Remove each date's gain first, such as that of rain. The result is then free of it too.
    orbit
        The orbit to keep if the dates mix several: a label of ``ds.orbit``, a track number, or
        ``"ascending"``.
    var
        The variable of a Dataset. By default all polarisations; ``background`` and ``scatterers``
        are those of the co-polarised one.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    mask
        Where to decide: polygons, or a raster on any grid that is not 0 there. All the ground is
        still learnt from, so inside the map is the same. Outside, nothing is ``valid``.
    like
        An earlier result. Its options are the defaults, and what it learnt is reused where it
        still holds.
    tile, halo
        Side of a tile and of its overlap, in pixels.

    Returns
    -------
    xarray.Dataset
        ``change``, ``score``, ``valid``, ``background``, ``scatterers``, ``kind``,
        ``change_time``, ``last_unchanged``, ``n_changes``, and the denoised first and last date,
        ``before`` and ``after``. Lazy if the input is.

    References
    ----------
    - Lobry, Denis and Tupin. Un modèle de décomposition pour la détection de changement dans les
      séries temporelles d'images RSO.
    - Ishikawa (2003). Exact optimization for Markov random fields with convex priors. IEEE TPAMI
      25(10), 1333-1336.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> result = stack.sarcd.decompose()
    >>> bool((result.change == truth.change).mean() > 0.99)
    True
    """
    from sarcd_xr._jit import ahead
    from sarcd_xr.algorithms import pooling
    from sarcd_xr.algorithms.decomposition import Model, check_model
    from sarcd_xr.detectors.common import base, orbits, screening
    from sarcd_xr.detectors.decompose import rehearsals, scatterers
    from sarcd_xr.detectors.decompose.fitting import fit_scene

    fitting, is_papers = Fitting.current(), change_penalty is not None or likelihood == "rice"
    pool = fitting.default("pool", 1 if is_papers else _POOL)
    max_changes = fitting.default("max_changes", 1 if is_papers else "auto")
    sizes = () if pool == 1 and max_changes != "auto" else pooling.sizes(pool)
    if sizes and likelihood == "rice":
        raise InputError("likelihood='rice' judges each pixel alone. Use pool=1, max_changes=1.")
    ahead.expect(rehearsals.cut, *[rehearsals.search, rehearsals.outlines] * bool(sizes))
    stack = base.clean_stack(obj, var, unit, orbit)
    orbits.require_one_orbit(stack)
    base.require_dates(stack, "decompose")
    fit, dates = fit_scene(fitting, stack, sizes), stack.sizes["time"]
    model = Model(
        fit.looks, fit.levels, fit.smoothness, fit.target_penalty, change_penalty, pfa,
        None if max_changes == "auto" else max_changes, likelihood, variation, fit.dispersion,
    )  # fmt: skip
    check_model(model)
    stack = screening.without_interference(stack)
    inputs = [stack[name].data for name in fit.polarisations or [fit.var]]
    grid = base.tile_grid(stack, tile, halo, layers=dates * len(inputs), largest=256, margin=8)
    job = scatterers.Job(fit, model, solver, certify, grid.halo, base.time_lookup(stack))
    wanted = {name: v for name, v in VARIABLES.items() if certify or name != "certified"}
    grid = replace(grid, halo=grid.halo + job.context)
    return base.mapped(job, inputs, wanted, stack[fit.var], grid, fit)
