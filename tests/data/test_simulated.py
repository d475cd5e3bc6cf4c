from fl_energy.data.quality.site_warnings import site_warnings
from fl_energy.data.sites.simulated import TARGET, write_simulated_fleet
from tests.fleet import prepared_sites, quick_experiment


def test_simulated_plants_follow_the_sun_with_plausible_yields(tmp_path):
    write_simulated_fleet(tmp_path, 3)
    _, sites = prepared_sites(quick_experiment(tmp_path, data__target=TARGET))
    yields = {}
    for name, site in sites.items():
        series = site.features.series
        assert site_warnings(site.features, site.split.train.stop) == []
        yields[name] = series.measured[: series.length].sum() / series.site.capacity
    assert 600 < yields["sand-point-1"] < 1000 < yields["greensboro-1"] < 1700 > yields["miami-1"] > 1200
