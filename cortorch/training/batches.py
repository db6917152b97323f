"""A job's data as batches that depend on nothing but the seed and their number, so that a run can resume at any."""

from __future__ import annotations

import hashlib
import itertools
import random
import signal
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, get_worker_info

from cortorch import distributed
from cortorch._util import checks as check
from cortorch._util.random import derive
from cortorch.training.job import Job

_OWNER = "Job"
_WORKERS = ("num_workers", "pin_memory", "timeout", "multiprocessing_context", "prefetch_factor")
_GLOBAL = "Let it draw from the global streams, as torch.rand, np.random.rand and random.random do."


def seed_all(seed: int) -> None:
    """The host's global streams. ``torch.manual_seed`` would take a millisecond."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def own_streams() -> Iterator[None]:
    """Put the global streams back afterwards."""
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


def digest(batch: Any) -> bytes:
    """Of its tensors, arrays, numbers and strings."""
    found = hashlib.blake2b(digest_size=8)
    for leaf in tree_leaves(batch):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().cpu().to_dense().flatten().clone().view(torch.uint8).numpy()
        if isinstance(leaf, np.ndarray | int | float | str):
            found.update(np.asarray(leaf).tobytes())
    return found.digest()


def _rows(rows: slice, batch: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor[rows] if tensor.ndim else tensor, batch)


def _shard(batch: Any) -> Any:
    """This rank's part of a batch that every rank has made whole."""
    if distributed.world_size() == 1:
        return batch
    sizes = {len(leaf) for leaf in tree_leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim}
    if len(sizes) != 1:
        raise check.fail(_OWNER, "to be shared among ranks, a batch must be tensors that have the same number of rows.")
    return _rows(distributed.shard(sizes.pop()), batch)


def _samplers(sampler: Any) -> Iterator[Any]:
    """It, and those within it."""
    while sampler is not None:
        yield sampler
        sampler = getattr(sampler, "sampler", None)


def _seed_sampler(outermost: Any, seed: int, epoch: int) -> None:
    for sampler in _samplers(outermost):
        if isinstance(generator := getattr(sampler, "generator", None), torch.Generator):
            generator.manual_seed(seed)
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)


def _is_sharded(loader: DataLoader[Any]) -> bool:
    return any(
        isinstance(each, DistributedSampler)
        for each in _samplers(loader.sampler if loader.batch_sampler is None else loader.batch_sampler)
    )


def _is_stream(loader: DataLoader[Any] | None) -> bool:
    """Whether its batches can only be had in turn, as from a subclass that prepares them."""
    return loader is not None and (isinstance(loader.dataset, IterableDataset) or _has_own_loop(loader))


def _has_own_loop(loader: DataLoader[Any]) -> bool:
    return type(loader).__iter__ is not DataLoader.__iter__


def _start_worker(own: Callable[[int], None] | None, number: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the main one has a step to finish
    if isinstance(fetcher := (info := get_worker_info()).dataset, _Fetcher):  # type: ignore[union-attr]
        object.__setattr__(info, "dataset", fetcher.dataset)  # users set their data set up through this
    if own is not None:
        own(number)


class Order(NamedTuple):
    """For one batch."""

    seed: int
    keys: Any  #: a list, or one key if the loader makes no batches
    rows: slice  #: of the batch that they give


class _Fetcher:
    """A data set whose items are whole batches. It seeds each, so it is the same whichever worker makes it."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.dataset, self.collate, self.in_batches = (
            loader.dataset,
            loader.collate_fn,
            loader.batch_sampler is not None,
        )

    def __getitem__(self, order: Order) -> Any:
        seed_all(order.seed)
        if not self.in_batches:
            items = self.dataset[order.keys]
        elif fetch_all := getattr(self.dataset, "__getitems__", None):
            items = fetch_all(order.keys)
        else:
            items = [self.dataset[key] for key in order.keys]
        return self.collate(items) if order.rows == slice(None) else _rows(order.rows, self.collate(items))


def _as_it_is(batch: Any) -> Any:
    return batch


def _loader_for(job: Job) -> DataLoader[Any] | None:
    """None for a function."""
    data = job.data
    is_function = callable(data) and not hasattr(data, "__getitem__") and not hasattr(data, "__iter__")
    if job.batch_size is not None and (is_function or isinstance(data, DataLoader)):
        raise check.fail(_OWNER, "its data comes in batches already, so batch_size would do nothing. Leave it out.")
    if is_function or isinstance(data, DataLoader):
        return None if is_function else data
    if isinstance(data, IterableDataset):
        return DataLoader(data, job.batch_size or 64)
    if isinstance(data, str | dict | tuple) or not (hasattr(data, "__getitem__") and isinstance(data, Sized)):
        once = " It can be gone through only once, so a run could not be resumed." * isinstance(data, Iterator)
        forms = "a DataLoader, a Dataset (such as TensorDataset(x, y)), a tensor, or a function of the step's index"
        raise check.fail(_OWNER, f"data is a {type(data).__name__}.{once} Give {forms}.")
    if not len(data):
        raise check.fail(_OWNER, "the data set is empty.")
    return DataLoader(data, job.batch_size or 64, shuffle=True)  # type: ignore[arg-type]


class Batches:
    """All that a job trains on. Making it refuses data that is empty, or that would not come the same again."""

    def __init__(self, job: Job, seed: int) -> None:
        self._make, self._loader, self._seed = job.data, _loader_for(job), seed
        self._is_stream = _is_stream(self._loader)
        self._length = 0  # of an epoch, for data with keys
        if self._loader is not None and not self._is_stream:
            self._length = len(epoch := self._epoch(self._loader, 0))
            if digest(epoch) != digest(self._epoch(self._loader, 0)):
                raise check.fail(_OWNER, f"the loader's sampler has a state of its own, so it cannot resume. {_GLOBAL}")
        with distributed.local():
            self.first, again = self._first_twice()
        if digest(self.first) != digest(again):
            problem = "the first batch is not the same when it is made again, so a run could not be resumed"
            raise check.fail(
                _OWNER, f"{problem}. The data set must keep no generator or position of its own. {_GLOBAL}"
            )
        self.steps = self._count(job) if job.updates is None else job.updates
        #: by which a resumed run knows its data
        self.signature = (self._length, [leaf.shape for leaf in tree_leaves(self.first) if isinstance(leaf, Tensor)])

    def _count(self, job: Job) -> int:
        if self._loader is None or not isinstance(self._loader.dataset, Sized):
            raise check.fail(_OWNER, "its data has no length, and so no epochs. Say how many updates to make.")
        is_counted = isinstance(self._loader.dataset, IterableDataset)  # workers may each end on a short batch
        length = sum(1 for _ in self._pass(self._loader, 0)) if is_counted else len(self._loader)
        return length * (1 if job.epochs is None else job.epochs)

    def _first_twice(self) -> list[Any]:
        """In one worker if it has any, because a data set may open there what they must not share."""
        if self._loader is None or self._is_stream:
            return [next(self.starting_at(0)) for _ in range(2)]
        return list(self._fetched(self._loader, [next(self._orders(self._loader, 0))] * 2, most_workers=1))

    def _fetched(self, loader: DataLoader[Any], orders: Iterable[Order], most_workers: int = 2**31) -> Iterable[Any]:
        options: dict[str, Any] = self._options(loader) | {"num_workers": min(loader.num_workers, most_workers)}
        fetcher: Any = _Fetcher(loader)
        own_seed = torch.Generator().manual_seed(self._seed)
        return DataLoader(fetcher, None, sampler=orders, collate_fn=_as_it_is, generator=own_seed, **options)

    def _empty(self) -> check.InputError:
        drops = self._loader is not None and self._loader.drop_last
        return check.fail(_OWNER, "the data gives no batch: it is empty" + ", or smaller than a batch" * drops + ".")

    def _epoch(self, loader: DataLoader[Any], epoch: int) -> list[Any]:
        """The keys of each batch."""
        sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        if not isinstance(sampler, Sized):
            raise check.fail(_OWNER, "the loader's sampler has no length, so it cannot resume. Give it a __len__.")
        seed_all(seed := derive(self._seed, "epoch", epoch))
        _seed_sampler(sampler, seed, epoch)
        if not (keys := list(sampler)):
            raise self._empty()
        return keys

    def _orders(self, loader: DataLoader[Any], start: int) -> Iterator[Order]:
        shares = distributed.world_size() > 1 and not _is_sharded(loader)
        if shares and loader.batch_sampler is None:
            raise check.fail(_OWNER, "to be shared among ranks, the loader needs a batch_size.")
        for epoch in itertools.count(start // self._length):
            if len(batches := self._epoch(loader, epoch)) != self._length:
                raise check.fail(_OWNER, "the loader's epochs differ in length, so it cannot resume.")
            for index, keys in enumerate(batches, epoch * self._length):
                own = keys[distributed.shard(len(keys))] if shares else keys
                seed = derive(self._seed, "batch", index, distributed.rank())
                if index >= start:
                    yield Order(seed, keys[:1], slice(0)) if shares and not len(own) else Order(seed, own, slice(None))

    def _options(self, loader: DataLoader[Any]) -> dict[str, Any]:
        options = {name: getattr(loader, name) for name in _WORKERS}
        return options | {"worker_init_fn": partial(_start_worker, loader.worker_init_fn)}

    def _pass(self, loader: DataLoader[Any], epoch: int) -> Iterator[Any]:
        """One pass over a stream."""
        seed_all(seed := derive(self._seed, "epoch", epoch))
        _seed_sampler(loader.dataset, seed, epoch)
        if _has_own_loop(loader):
            _seed_sampler(loader, seed, epoch)
            _seed_sampler(loader.batch_sampler, seed, epoch)
        else:
            batching = {name: getattr(loader, name) for name in ("batch_size", "collate_fn", "drop_last")}
            loader = DataLoader(loader.dataset, **batching, **self._options(loader))
        for number, batch in enumerate(loader):
            yield batch
            seed_all(derive(seed, number))

    def _stream(self, loader: DataLoader[Any]) -> Iterator[Any]:
        for epoch in itertools.count():
            is_empty = True
            for batch in self._pass(loader, epoch):
                is_empty = False
                yield batch
            if is_empty:
                raise self._empty()

    def starting_at(self, start: int) -> Generator[Any, None, None]:
        """This rank's part of each batch from that number on, without end."""
        if (loader := self._loader) is None:
            for index in itertools.count(start):
                seed_all(derive(self._seed, "batch", index))
                yield _shard(self._make(index))
        elif self._is_stream:
            batches = itertools.islice(self._stream(loader), start, None)
            yield from batches if _is_sharded(loader) else map(_shard, batches)
        elif loader.persistent_workers or not loader.num_workers:
            yield from self._fetched(loader, self._orders(loader, start))
        else:  # as in torch, each epoch's workers see the data set as it is then
            orders = self._orders(loader, start)
            for count in itertools.chain([self._length - start % self._length], itertools.repeat(self._length)):
                yield from self._fetched(loader, list(itertools.islice(orders, count)))
