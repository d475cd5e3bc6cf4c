"""What the sites of an update have from the run before it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.fresh_series import asking_for, read_as_before
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.series.site_series import SiteSeries, load_series
from fl_energy.data.sites.catalog import Site
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_profile


@dataclass(frozen=True)
class Inherited:
    # Of the update.
    paths: RunPaths
    layout: Layout
    # By site: what this process has read already.
    read: Mapping[str, SiteSeries] = field(default_factory=dict)

    def profile(self, site: str) -> Profile | None:
        """None for a newcomer."""
        file = self.paths.inherited_profile(site)
        return load_profile(file) if file.exists() else None

    def series(self, site: Site, preparation: Preparation) -> SiteSeries:
        if site.name in self.read:
            return self.read[site.name]
        if (profile := self.profile(site.name)) is None:
            return load_series(site, asking_for(self.layout, preparation))
        series = read_as_before(site, profile, self.layout, preparation)
        # What is learnt in a few days must not be an outage.
        counts = (
            {"impossible": 0} | series.counts | {"flat_line": int((series.readings.stuck_from < series.length).sum())}
        )
        return replace(series.without_flat_lines(), counts=counts)
