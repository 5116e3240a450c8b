"""`ydctl bench`: the cluster and etcd, measured in the same way in the same run."""
