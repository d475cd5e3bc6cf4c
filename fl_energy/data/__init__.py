"""From a site's files to windows: file, table, regular clock, features, windows."""
