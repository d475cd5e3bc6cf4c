"""Lightning's MLflow logger."""

import logging
import os
import warnings
from pathlib import Path

import sqlalchemy
from pytorch_lightning.loggers import MLFlowLogger

_DATABASE = "mlflow.db"


def mlflow_logger(folder: Path, project: str, name: str) -> MLFlowLogger:
    """To the server that MLFLOW_TRACKING_URI names, or else to a database in the folder."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mlflow import MlflowClient

    for noisy in ("mlflow", "alembic"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", message="MLFlow only allows")
    server, folder = os.environ.get("MLFLOW_TRACKING_URI"), folder.absolute()
    address = server or sqlalchemy.URL.create("sqlite", database=str(folder / _DATABASE)).render_as_string()
    client = MlflowClient(address)
    known = client.get_experiment_by_name(project)
    artifacts = None if server else (folder / "mlflow").as_uri()
    experiment = known.experiment_id if known else client.create_experiment(project, artifacts)
    # Made here, because Lightning's would record the user, the script's path and git state.
    run = client.create_run(experiment, tags={"folder": folder.name}, run_name=name)
    return MLFlowLogger(project, tracking_uri=address, run_id=run.info.run_id)
