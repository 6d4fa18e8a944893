"""A fitted model in the form of the paper's Table I."""

from gridhedge.scenarios.bhmm.model import Bhmm, Face, Mixture

Row = tuple[str, str, str, str]

_MOST_SPARSE_ROWS = 12


def table_one(model: Bhmm) -> list[Row]:
    """Return rows of group, dimension, components and proportion.

    As in the paper, a face's dimension is its number of DERs, and that of the atoms is 1.
    Faces with too few records for a mixture share one row if there are many.
    """
    rows = []
    if model.atoms:
        share = sum(atom.weight for atom in model.atoms)
        rows.append(("HFCs", "1", _counted(len(model.atoms), "HFC"), f"{share:.2%}"))
    sparse = [face for face in model.faces if not isinstance(face.law, Mixture)]
    merged = len(sparse) > _MOST_SPARSE_ROWS
    listed = [face for face in model.faces if not merged or isinstance(face.law, Mixture)]
    rows += [_face_row(number, face, model) for number, face in enumerate(listed, start=1)]
    if merged:
        rows.append(_merged_row(sparse))
    return rows


def _face_row(number: int, face: Face, model: Bhmm) -> Row:
    ders = ", ".join(model.ders[member] for member in face.members)
    content = _counted(_size(face), "GGDC" if isinstance(face.law, Mixture) else "record")
    return f"HPC{number} ({ders})", str(len(face.members)), content, f"{face.weight:.2%}"


def _merged_row(faces: list[Face]) -> Row:
    least, most = min(len(f.members) for f in faces), max(len(f.members) for f in faces)
    return (
        f"{len(faces)} sparse HPCs",
        str(least) if least == most else f"{least}-{most}",
        _counted(sum(map(_size, faces)), "record"),
        f"{sum(face.weight for face in faces):.2%}",
    )


def _size(face: Face) -> int:
    return len(face.law.components) if isinstance(face.law, Mixture) else len(face.law)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
