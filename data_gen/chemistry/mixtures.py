"""Parsing a gas's composition, and mixing a fuel with an oxidizer at an equivalence ratio."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing

Mixture = str | Mapping[str, float]
VariedMixture = str | Mapping[str, float | tuple[float, float] | str]
BALANCE = "balance"
AIR = "O2:1,N2:3.76"
OXYGEN_NEEDED = {"C": 1.0, "H": 0.25, "S": 1.0, "O": -0.5}  # molecules of O2 that one atom takes to burn


def read_mixture(role: str, given: Mixture, species: list[str]) -> dict[str, float]:
    """Parse a mixture into mole ratios by species. As in Cantera, a name may differ in case if it stays unambiguous."""
    try:
        pairs = _entries(given, species) if isinstance(given, str) else list(given.items())
        amounts = [(str(name), float(amount)) for name, amount in pairs]
        if not all(0 <= amount < np.inf for _, amount in amounts) or not any(amount for _, amount in amounts):
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"cannot read the {role} {given!r}. Give a species, or mole ratios such as {AIR!r}.") from None
    mixture: dict[str, float] = {}
    for name, amount in amounts:
        alike = [name] if name in species else [other for other in species if other.casefold() == name.casefold()]
        if len(alike) != 1:
            raise InputError(f"the {role} '{name}' is no species of the mechanism. Choose from {listing(species, 16)}.")
        if alike[0] in mixture:
            raise InputError(
                f"the {role} {given!r} names {alike[0]} twice. Give each species once, with its whole share."
            )
        mixture[alike[0]] = amount
    return mixture


def varied_parts(gas: Any, given: VariedMixture) -> tuple[np.ndarray, dict[str, tuple[float, float]], bool]:
    """Parse a whole mixture in which some amounts may be ranges, and one species may be the balance.

    The first result (n_ranges + 1, species) has the moles that one unit of each range adds, and then the fixed moles.
    The second has the ranges by input name. The third says whether they are mole fractions, as with a balance.
    """
    species = gas.species_names
    pairs = _entries(given, species) if isinstance(given, str) else given.items() if isinstance(given, Mapping) else ()
    amounts: dict[str, Any] = dict(pairs)
    balances = [name for name, amount in amounts.items() if isinstance(amount, str) and amount.lower() == BALANCE]
    if not balances and not any(isinstance(amount, tuple | list | np.ndarray) for amount in amounts.values()):
        fixed: Any = given
        return mole_fractions(gas, read_mixture("mixture", fixed, species))[None], {}, False

    names = dict(zip(amounts, read_mixture("mixture", dict.fromkeys(amounts, 1), species), strict=True))
    limits = {names[name]: _amount_limits(name, amount) for name, amount in amounts.items() if name not in balances}
    if len(balances) > 1 or (balances and sum(high for _, high in limits.values()) > 1):
        raise InputError(
            f"the mixture {given!r} leaves no balance. Name one species as that, and give the others as mole "
            "fractions, which sum to at most 1."
        )
    if not (balances or any(low for low, _ in limits.values())):
        raise InputError(f"the mixture {given!r} may be empty. Start one of its ranges above 0.")
    one_mole = dict(zip(species, np.eye(len(species)), strict=True))
    balance = one_mole[names[balances[0]]] if balances else np.zeros(len(species))
    ranges = {name: (low, high) for name, (low, high) in limits.items() if low < high}
    always = balance + sum(low * (one_mole[name] - balance) for name, (low, _) in limits.items() if name not in ranges)
    parts = np.array([*(one_mole[name] - balance for name in ranges), always])
    return parts, {f"X_{name}": ends for name, ends in ranges.items()}, bool(balances)


def _amount_limits(name: str, amount: Any) -> tuple[float, float]:
    try:
        low, high = np.broadcast_to(np.array(amount, float), 2).tolist()
    except (TypeError, ValueError):
        low, high = np.nan, np.nan
    if not 0 <= low <= high < np.inf:
        raise InputError(
            f"the share {amount!r} of {name} is impossible. Give a number, (low, high) with 0 <= low < high, or "
            f"'{BALANCE}'."
        )
    return low, high


def _entries(text: str, species: list[str]) -> list[tuple[str, str]]:
    """Split a mixture's text into names and amounts, which default to 1. A name may hold a comma, as in 1,3-C4H6."""
    with_commas = sorted((name for name in species if "," in name), key=len, reverse=True)
    name = "|".join([*(re.escape(name) + r"(?![^\s,:])" for name in with_commas), r"[^\s,:]+"])
    found = re.findall(rf"({name})(?:\s*:\s*([^\s,]*))?", text, re.IGNORECASE)
    return [(entry, amount or "1") for entry, amount in found]


def mole_fractions(gas: Any, mixture: Mapping[str, float]) -> np.ndarray:
    amounts = np.array([mixture.get(name, 0.0) for name in gas.species_names])
    return amounts / amounts.sum()


def stoichiometric_parts(gas: Any, fuel: Mapping[str, float], oxidizer: Mapping[str, float]) -> np.ndarray:
    """Return the moles (2, species) of the fuel and of the oxidizer in a stoichiometric mixture, as Cantera does."""
    per_species = [
        sum(OXYGEN_NEEDED.get(element, 0.0) * count for element, count in species.composition.items())
        for species in gas.species()
    ]
    parts = np.array([mole_fractions(gas, fuel), mole_fractions(gas, oxidizer)])
    needed, offered = parts[0] @ per_species, -parts[1] @ per_species
    remedy = "To give the whole gas, use mixture= in place of the fuel, the oxidizer and phi."
    if needed < 1e-9:
        raise InputError(f"the fuel ({listing(fuel)}) needs no oxygen, so phi means nothing for it. {remedy}")
    if offered < 1e-9:
        raise InputError(f"the oxidizer ({listing(oxidizer)}) has no oxygen to spare, so phi means nothing. {remedy}")
    return parts * [[offered / needed], [1]]
