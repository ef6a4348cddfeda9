"""PCA of data that is spread over processes, in shards of different sizes.

torchrun --nproc-per-node 2 examples/distributed_pca.py
"""

import torch
import torch.distributed as dist

from torchrtr import RTR, Grassmann, ManifoldParameter, TensorBoardLogger

dist.init_process_group("gloo")
rank = dist.get_rank()

torch.manual_seed(rank)
shard = torch.randn(1000 * (rank + 1), 50, dtype=torch.float64) / torch.arange(1, 51).sqrt()
x = ManifoldParameter(torch.randn(50, 5, dtype=torch.float64), Grassmann())  # Rank 0's is used.

optimizer = RTR([x], process_group=dist.group.WORLD, shard_weight=len(shard))
with TensorBoardLogger(optimizer, "runs/distributed_pca"):  # Only rank 0 writes.
    result = optimizer.minimize(lambda: -(shard @ x).square().sum(1).mean())

scatter = shard.T @ shard
dist.all_reduce(scatter)
if rank == 0:
    print(result)
    exact = torch.linalg.eigh(scatter).eigenvectors[:, -5:]
    print(f"distance to eigh's subspace: {Grassmann().dist(x, exact):.1e}")
dist.barrier()
del optimizer  # It holds the group, whose threads must end before the interpreter does.
dist.destroy_process_group()
