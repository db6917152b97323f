"""Learning across the processes of ``torch.distributed``.

Once a process group exists, the rules that learn from batch statistics sum them over all ranks, as
``SyncBatchNorm`` does. Every rank must then make the same calls in training mode; a shard may be empty.
"""

from cortorch._util.ranks import local, rank, shard, world_size

__all__ = ["local", "rank", "shard", "world_size"]
