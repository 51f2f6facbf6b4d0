"""Finding granules in folders, at URLs and in NASA's CMR, and fetching them."""
