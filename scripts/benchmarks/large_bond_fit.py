"""The time and the peak memory of reading and fitting 5,000 dates of 300 bonds, on Linux."""

import resource
import tempfile
import time
from pathlib import Path

import torchdns as td

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "prices.csv")
        table = td.data.demo_bonds(5000, 300, step="B").to_frame()
        table[["date", "bond", "maturity", "coupon", "clean_price"]].to_csv(path, index=False)
        del table
        began = time.perf_counter()
        bonds = td.read_bonds(path)
    print(f"{bonds.summary()}\nread in {time.perf_counter() - began:.0f} s", flush=True)
    result = td.fit(td.DynamicNelsonSiegel(bonds.maturities, noise="common"), bonds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{result}\n{time.perf_counter() - began:.0f} s in all, and at most {peak:.1f} GB")
