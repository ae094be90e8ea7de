"""EOFs, partitions of unity and sampling."""
