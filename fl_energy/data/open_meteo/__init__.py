"""An archive of weather forecasts from Open-Meteo: its allowance of calls, its service, and the folder it fills."""
