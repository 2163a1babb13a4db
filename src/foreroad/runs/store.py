"""Where MLflow keeps its runs."""

import os
from pathlib import Path
from urllib.parse import quote

STORE = "mlflow.db"


def tracking_uri(runs: Path) -> str:
    """`MLFLOW_TRACKING_URI`, or else one SQLite file in the folder that holds the runs."""
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{quote(str(runs.absolute() / STORE))}"
