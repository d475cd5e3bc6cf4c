"""What a node says about itself when the coordinator asks for its status."""

from datetime import datetime
from typing import Annotated

from pydantic import Field, FiniteFloat

from fl_energy.federation.protocol.messages import Content

STATUS = "query.status"
_Text = Annotated[str, Field(max_length=200)]


class NodeReport(Content):
    version: _Text
    protocol: int
    sites: list[_Text] = []
    # The name of its current run.
    run: _Text | None = None
    # Of the site that is furthest behind.
    newest_reading: datetime | None = None
    budget_left: FiniteFloat | None = None
    forecast_origin: datetime | None = None
    forecast_status: _Text | None = None
    clock_ahead: FiniteFloat = 0
    # What it could not find out.
    problems: list[_Text] = []
