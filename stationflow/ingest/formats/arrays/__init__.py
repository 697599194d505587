"""What netCDF and CDF share: named arrays along axes of time, and the points that they become."""
