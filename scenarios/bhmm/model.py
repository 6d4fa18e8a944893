"""A fitted BHMM: point masses, and a law on each face of the simplex that the records visit."""

from dataclasses import dataclass

from gridhedge.engine.arrays import Floats
from gridhedge.scenarios.bhmm.component import Component


@dataclass(frozen=True, eq=False)
class Atom:
    """A high-frequency component (HFC): one split that recurs.

    `stay` is the chance that the next hour stays here without a new choice of group.
    """

    factors: Floats
    weight: float
    stay: float = 0.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """Generalised Gaussians, each cut to the simplex and then weighted."""

    weights: Floats
    components: tuple[Component, ...]


@dataclass(frozen=True, eq=False)
class Face:
    """A hyperplane component (HPC): the records in which just the DERs at `members` produce.

    `law` is a mixture over all members but the last, whose factor is the remainder. For a face
    with too few records to fit one, it is those records, with a column for every member.
    `stay` is as for an atom; `repeat`, a part of it, is the chance that the factors stay too.
    """

    members: tuple[int, ...]
    weight: float
    law: Mixture | Floats
    stay: float = 0.0
    repeat: float = 0.0


@dataclass(frozen=True, eq=False)
class Bhmm:
    """The weights of the atoms and faces together sum to 1.

    `hour_pairs` counts the pairs of records that persistence was fitted on; with none, hours
    are independent.
    """

    ders: tuple[str, ...]
    atoms: tuple[Atom, ...]
    faces: tuple[Face, ...]
    used_rows: int
    idle_rows: int = 0
    gap_rows: int = 0
    negative_rows: int = 0
    hour_pairs: int = 0

    def outline(self) -> str:
        """One sentence on the fit, and a warning if it has no persistence."""
        warning = "" if self.hour_pairs else " No records lie an hour apart: hours are independent."
        return f"BHMM fitted; atoms: {len(self.atoms)}, faces: {len(self.faces)}.{warning}"
