"""What looks wrong in readings, site by site and across sites."""
