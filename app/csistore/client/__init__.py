"""The Python client: NumPy in, NumPy out.

client = Client("http://127.0.0.1:8000")
dataset = client.upload(channels, delays=delays)
compression = dataset.compress(noise_power=2.5e-14, streams=2)
sinr = compression.sinr(frequencies=[0, 15e3])    # (time, frequency, user, stream)
"""

from csistore.client.compression import Compression
from csistore.client.dataset import Dataset
from csistore.client.ports import subarray_port_map
from csistore.client.reports import CsiReports
from csistore.client.session import Client

__all__ = ["Client", "Compression", "CsiReports", "Dataset", "subarray_port_map"]
