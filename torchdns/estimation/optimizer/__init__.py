"""The loss as a function of flat points, climbs on it, and the search for its highest peak."""
