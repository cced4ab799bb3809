"""Every method. A new one joins the conformance suite by one line."""

from jaxfw import methods

# fmt: off
METHODS = {
    "FrankWolfe": methods.FrankWolfe(),
    "FrankWolfe-lazy": methods.FrankWolfe(lazy=True),
    "FrankWolfe-momentum": methods.FrankWolfe(momentum=0.5),
    "Away": methods.Away(),
    "Away-lazy": methods.Away(lazy=True),
    "Pairwise": methods.Pairwise(),
    "Pairwise-lazy": methods.Pairwise(lazy=True),
    "BlendedPairwise": methods.BlendedPairwise(),
    "BlendedPairwise-lazy": methods.BlendedPairwise(lazy=True),
    "Blended": methods.Blended(),
    "FullyCorrective": methods.FullyCorrective(),
}
# fmt: on

# Methods that converge only like 1/t where the optimum lies on a face.
SUBLINEAR = {"FrankWolfe", "FrankWolfe-lazy", "FrankWolfe-momentum"}
