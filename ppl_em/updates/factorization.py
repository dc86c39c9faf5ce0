"""Choose which Gaussian elements share a factor, with one another and with a scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_em.backend import HostArrays
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.gaussian_block import GaussianBlock, LocationLink
from ppl_em.updates.relations import significant
from ppl_em.updates.scale_block import ScaleBlock

# Sites share a factor only if its covariances, each padded to the widest group, have at most this many cells.
_MAX_COVARIANCE_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Touches:
    """The nonzero coefficients of a block's elements in one term's location. Each array has shape (nonzeros,)."""

    entry: np.ndarray
    dimension: np.ndarray  # Of the observed value.
    position: np.ndarray  # In the entry's flattened location.
    element: np.ndarray
    coefficient: np.ndarray


class GaussianSites:
    """Real sites with closed forms, and how their elements enter the terms' locations.

    The *elements* are the sites' cells, flattened and joined. `slots` are the terms' slots at any generic point, and
    the first `num_priors` terms are priors.
    """

    def __init__(
        self, found: list[Dependence], shapes: dict[str, tuple[int, ...]], slots: list[HostArrays], num_priors: int = 0
    ) -> None:
        self.found = found
        self.shapes = shapes
        self.slots = slots
        self.num_priors = num_priors
        sizes = [math.prod(shapes[each.site]) for each in found]
        self.site_of = np.repeat(np.arange(len(found)), sizes)
        by_term: dict[int, list[tuple[np.ndarray, ...]]] = {}
        for each, start in zip(found, np.cumsum([0, *sizes]), strict=False):
            for relation in each.relations:
                matrix = relation.matrix
                by_term.setdefault(relation.term, []).append((matrix.row, matrix.col + start, matrix.data))
        self.touches = {}
        for term, parts in sorted(by_term.items()):
            row, element, coefficient = map(np.concatenate, zip(*parts, strict=True))
            size, width = slots[term]["location"].shape[-2:]
            entry, position = np.divmod(row.astype(int), size * width)
            self.touches[term] = _Touches(entry, position // width, position, element, coefficient)

    def partition(self, first_term: int) -> list["GaussianSites"]:
        """Split the sites into sets that can share a factor.

        Sites stay together if a term from index `first_term` on ties them, and the joint covariance is not too large.
        """
        group = self.groups([term for term in self.touches if term >= first_term])
        # The graph's nodes are the sites and then the groups. Each element joins its site to its group.
        num_sites = len(self.found)
        label = _component_labels(self.site_of, num_sites + group, num_sites + len(group))[:num_sites]
        parts = []
        for chosen in dict.fromkeys(label):
            together = self._only([f for f, at in zip(self.found, label, strict=True) if at == chosen])
            widths = np.bincount(together.groups(list(together.touches)))
            if len(widths) * widths.max() ** 2 <= _MAX_COVARIANCE_CELLS:
                parts.append(together)
            elif first_term < self.num_priors:
                parts += together.partition(self.num_priors)
            else:
                parts += [self._only([each]) for each in together.found]
        return parts

    def block(self, variational: bool) -> GaussianBlock:
        """Build the block of these sites, with a group for each set of elements that the terms connect."""
        size = len(self.site_of)
        members, _ = _items_by_key(self.groups(list(self.touches)), np.arange(size), size)
        sites = tuple(each.site for each in self.found)
        return self.linked(GaussianBlock(sites, variational, tuple(self.shapes[s] for s in sites), members, ()))

    def linked(self, block: GaussianBlock) -> GaussianBlock:
        """Return the block with links to these terms. Its groups stay as they are."""
        members = np.asarray(block.members)
        group, place = np.full((2, block.size + 1), -1)
        group[members], place[members] = np.indices(members.shape)
        group[-1] = -1  # Padding is in no group.
        width = members.shape[1]
        links = []
        for term, touches in self.touches.items():
            location = self.slots[term]["location"]
            entries = math.prod(location.shape[:-2])
            elements, column = _items_by_key(touches.entry, touches.element, block.size, entries)
            design = np.zeros((entries, math.prod(location.shape[-2:]), elements.shape[1]))
            design[touches.entry, touches.position, column] = touches.coefficient
            left, right = elements[:, :, None], elements[:, None, :]
            share_a_group = (group[left] == group[right]) & (group[left] >= 0)
            flat_index = (group[left] * width + place[left]) * width + place[right]
            pairs = np.where(share_a_group, flat_index, members.size * width)
            # A prior's location is a difference, so its design is minus the identity, which squares to the same.
            identity = np.eye(design.shape[1])
            is_identity = design.shape[1] == design.shape[2] and any((design == s * identity).all() for s in (1, -1))
            is_whole = np.array_equal(pairs.ravel(), np.arange(members.size * width))
            links.append(LocationLink(term, elements, pairs, design, is_identity, is_whole))
        return replace(block, links=tuple(links))

    def coupled(self, block: GaussianBlock, scale: ScaleBlock) -> tuple[GaussianBlock, ScaleBlock] | None:
        """Return the two blocks joined as one Normal-Gamma or Normal-Wishart factor, or None if they form neither.

        They form one if each group's precision is proportional to a single entry of the scale, its *owner*.
        """
        group = self.groups(list(self.touches))
        group_owner_pairs = []
        for link, touches in zip(block.links, self.touches.values(), strict=True):
            owners = self._owners(scale, link.term)
            if owners is None or (scale.event and not _is_multiple_of_identity(link, block, scale.event[0])):
                return None
            group_owner_pairs.append(np.stack([group[touches.element], owners[touches.entry, touches.dimension]]))
        groups, owner = np.unique(np.concatenate(group_owner_pairs, 1), axis=1)
        if len(groups) != len(block.members) or (owner < 0).any():
            return None
        share = np.ones(len(groups)) if scale.event else np.bincount(group)
        absorbed = np.bincount(owner, share / 2, math.prod(scale.batch)).reshape(scale.batch)
        scale = replace(scale, absorbed=scale.absorbed + absorbed)
        return replace(block, coupled_to=scale.sites[0], owner=owner), scale

    def _only(self, found: list[Dependence]) -> "GaussianSites":
        return GaussianSites(found, self.shapes, self.slots, self.num_priors)

    def _owners(self, scale: ScaleBlock, term: int) -> np.ndarray | None:
        """For each row of each of the term's precisions, the one entry of the scale that it follows, or -1."""
        link = next((link for link in scale.linear_links if link.term == term), None)
        if link is None:
            return None
        precision = self._precision(term)
        owners = np.full(len(precision) if scale.event else precision.size, -1)
        owners[link.rows] = link.columns
        if scale.event:
            return np.broadcast_to(owners[:, None], precision.shape[:2])
        cells = owners.reshape(precision.shape)
        diagonal = np.diagonal(cells, 0, -2, -1)
        has_one_owner = ((cells == diagonal[..., None]) | ~significant(precision)).all(-1)
        return np.where(has_one_owner, diagonal, -1)

    def _precision(self, term: int) -> np.ndarray:
        precision = self.slots[term]["precision"]
        return precision.reshape(-1, *precision.shape[-2:])

    def groups(self, terms: list[int]) -> np.ndarray:
        """Label the elements by what these terms connect: a shared location, or correlated dimensions."""
        # The graph's nodes are the elements, and then each dimension of each entry of each term.
        first = [np.zeros(0, int)]
        second = [np.zeros(0, int)]
        count = len(self.site_of)
        for term in terms:
            touches = self.touches[term]
            precision = self._precision(term)
            size = precision.shape[-1]
            entry, row, column = np.nonzero(significant(precision))
            first += [touches.element, count + entry * size + row]
            second += [count + touches.entry * size + touches.dimension, count + entry * size + column]
            count += len(precision) * size
        labels = _component_labels(np.concatenate(first), np.concatenate(second), count)
        _, consecutive = np.unique(labels[: len(self.site_of)], return_inverse=True)
        return consecutive


def _component_labels(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Label the connected components of the graph on `count` nodes whose edges join `first` to `second`."""
    edges = coo_array((np.ones(len(first)), (first, second)), (count, count))
    _, labels = connected_components(edges, directed=False)
    return labels


def _items_by_key(
    keys: np.ndarray, items: np.ndarray, padding: int, num_keys: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Build a table whose row k lists the distinct items of key k, and find each (key, item) pair's column in it.

    Rows are sorted, and filled out with `padding`, which exceeds every item. There are at least `num_keys` of them.
    """
    codes, inverse = np.unique(keys.astype(np.int64) * padding + items, return_inverse=True)
    key, item = np.divmod(codes, padding)
    column = np.arange(len(codes)) - np.searchsorted(key, key)
    table = np.full((max(num_keys, key.max(initial=0) + 1), column.max(initial=0) + 1), padding)
    table[key, column] = item
    return table, column[inverse]


def _is_multiple_of_identity(link: LocationLink, block: GaussianBlock, size: int) -> bool:
    """Whether the design is a multiple of the identity, so a group's precision is a multiple of the Wishart's."""
    if link.design.shape[-1] != size or block.members.shape[1] != size or (block.members == block.size).any():
        return False
    design = link.design.reshape(len(link.design), size, -1, size)
    return np.allclose(design, design[:, :1, :, :1] * np.eye(size)[:, None, :], rtol=1e-9, atol=0)
