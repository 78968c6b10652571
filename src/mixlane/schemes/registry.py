"""The built-in schemes. Adding one takes its own file and a line here."""

from mixlane.plugins import Registry

SCHEMES = Registry(
    "scheme",
    {
        "joint": "mixlane.schemes.joint.scheme:Joint",
        "swap": "mixlane.schemes.joint.scheme:Swap",
        "fleet": "mixlane.schemes.fleet.scheme:Fleet",
        "none": "mixlane.schemes.plain:Plain",
        "gaussian": "mixlane.schemes.noise:Gaussian",
        "laplace": "mixlane.schemes.noise:Laplace",
        "geo-ind": "mixlane.schemes.noise:PlanarLaplace",
        "periodic": "mixlane.schemes.pseudonyms:Periodic",
        "silent-period": "mixlane.schemes.pseudonyms:SilentPeriod",
        "slow": "mixlane.schemes.pseudonyms:Slow",
        "c2c-cc": "mixlane.schemes.c2c_cc:Car2Car",
        "j2945": "mixlane.schemes.j2945:J2945",
        "csp": "mixlane.schemes.csp:CoordinatedSilence",
        "cpn": "mixlane.schemes.cpn:CooperativeChange",
        "caps": "mixlane.schemes.caps:ContextAware",
        "mix-zones": "mixlane.schemes.mix_zones:MixZones",
        "split-gap": "mixlane.schemes.split_gap:SplitGap",
        "shuffle": "mixlane.releasing.adapter:Shuffle",
    },
)
DEFAULT_SCHEME = "joint"
USUAL_COMPARISON = ("joint", "none", "gaussian", "laplace", "geo-ind", "periodic", "silent-period", "slow")
"""What ``compare`` tries unless it is told otherwise."""
SCHEME_SETS = {
    "default": USUAL_COMPARISON,
    "standards": ("joint", "none", "c2c-cc", "j2945"),
    "noise": ("gaussian", "laplace", "geo-ind"),
    "prext": ("periodic", "silent-period", "slow", "csp", "cpn", "caps", "mix-zones"),
    "recorded": ("none", "split-gap", "shuffle"),
    "all": tuple(SCHEMES.built_in),
}
"""Names that ``compare`` takes in place of several schemes."""


def members(name: str) -> tuple[str, ...]:
    """The schemes of a set, or the one scheme of this name."""
    return SCHEME_SETS.get(name, (name,))
