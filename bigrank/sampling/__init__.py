"""The data as a method sees it: the sampling operator over a store's shards."""
