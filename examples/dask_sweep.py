"""A sweep on a Dask cluster, here two workers on this machine. Needs the extra "dask"."""

from dask.distributed import Client, LocalCluster

import lsi

if __name__ == "__main__":
    plants = {f"kappa={k}": lsi.plants.SecondOrderChain(kappa=k) for k in (0.2, 0.8)}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        print(lsi.sweep(plants, extents=range(2, 7), executor=client.get_executor()))
