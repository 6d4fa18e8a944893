"""The unit-commitment model, as the catalogue finds it."""

from gridhedge.models.interface import Model
from gridhedge.models.unit_commitment import table_names
from gridhedge.models.unit_commitment.inputs import UnitCommitmentInputs
from gridhedge.models.unit_commitment.settings import UnitCommitmentSettings

MODEL = Model(
    settings=UnitCommitmentSettings,
    read=UnitCommitmentInputs,
    no_answer={"commitment": None, "dropped": None, "dropped_weight": None, "costs": None},
    tables=table_names.ALL,
    guests={table_names.RECORDS: f"realtime/{table_names.RECORDS}"},
)
