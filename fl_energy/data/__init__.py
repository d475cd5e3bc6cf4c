"""From a site's tables to windows, in this order: sites, series, quality, level, weather, features, windows."""
