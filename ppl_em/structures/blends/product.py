"""Find the sum of products in a trace: its two sites, and which of their entries each observed cell takes."""

from dataclasses import dataclass, replace

import numpy as np

from ppl_em.graph.nodes import Node, fold, sources_of
from ppl_em.program.blending import Side
from ppl_em.reading.frequencies import scale_of
from ppl_em.structures.blends.cells import Cells
from ppl_em.structures.blends.indexing import NotAProduct, along, compacted, known, with_rank
from ppl_em.structures.blends.polynomials import NEGLIGIBLE, Expander, Polynomial, Term
from ppl_em.structures.blends.sides import family_of, side_of
from ppl_em.tracing.sites import Kind, Site, observed_value

_LIKELIHOODS = {each: each for each in ("Categorical", "Multinomial", "Poisson", "Binomial")} | {
    "Bernoulli": "Binomial"
}
_PARAMETERS = "probs", "logits", "rate"
# For each likelihood, the families of the blends and of the topics under which both have closed forms.
_CONJUGATE = {
    "Categorical": {("Dirichlet", "Dirichlet")},
    "Multinomial": {("Dirichlet", "Dirichlet")},
    "Binomial": {("Dirichlet", "Beta")},
    "Poisson": {("Gamma", "Gamma"), ("Gamma", "Dirichlet"), ("Dirichlet", "Dirichlet")},
}
_MOST_EXCESS = 0.01  # Constants that are added for safety may take the probabilities' total this far from 1.


@dataclass(frozen=True, eq=False)
class Product:
    """A model whose one observed site has a sum of products for its probability or its rate.

    Attributes:
        assignment: The site that chooses each token's topic, if the model samples one.
        ignored: As in `Blending`.
    """

    observed: Site
    assignment: Site | None
    blends: Side
    topics: Side
    cells: Cells
    ignored: float

    @property
    def own_sites(self) -> list[Site]:
        """The sites of the documents, in the model's order."""
        return [self.blends.site, *filter(None, [self.assignment]), self.observed]

    @property
    def is_by_code(self) -> bool:
        """Whether each cell has a code for its document, and not just a place in the document's row."""
        documents = self.cells.documents
        return not np.array_equal(documents.ravel(), np.arange(self.blends.length)) or documents.ndim == 1

    def log_shares(self, blends: np.ndarray, topics: np.ndarray) -> np.ndarray:
        """For each cell and topic, the log probability that its token came from that topic, given arranged values."""
        cells = self.cells
        columns = np.broadcast_to(cells.columns, cells.shape)
        if cells.likelihood == "Binomial":
            is_zero = np.ones(cells.shape, bool)
            is_zero[cells.nonzero] = False
            columns = columns + (is_zero != cells.counts_failures)  # A failure has the second column of its pair.
        offsets = cells.reduced.offsets
        of_topics = topics[columns]
        if offsets is not None:
            of_topics += (offsets.by_document[cells.documents] * offsets.by_column[columns])[..., None]
        of_topics[cells.unseen] = 1.0
        odds = blends[cells.documents] * of_topics
        return np.log(odds / odds.sum(-1, keepdims=True))


def product_among(sites: list[Site], blends: str | None = None) -> Product | None:
    """The product that these sites make, if any. If either site could be the `blends`, that names the one."""
    observed = [site for site in sites if site.kind is Kind.OBSERVED]
    if len(observed) != 1 or not observed[0].is_data or observed[0].scan:
        return None
    try:
        return _product(observed[0], {site.name: site for site in sites}, blends)
    except NotAProduct:
        return None


def _product(observed: Site, sites: dict[str, Site], blends_name: str | None) -> Product:
    likelihood = _likelihood_of(observed)
    assignment, factors = _sites_behind(observed, sites)
    leaves = {site.value: (site.name, family_of(site) == "Dirichlet") for site in factors}
    choices = {assignment.name: assignment.choices.shape[0]} if assignment and assignment.choices else {}
    values, is_seen = _data_of(observed)
    polynomial = _of_cells(observed, likelihood, assignment, Expander(leaves, choices, likelihood != "Poisson"), values)
    term, offset, ignored = _parts_of(polynomial)

    coefficient = term.coefficient
    counts_failures = likelihood == "Binomial" and bool((coefficient < 0).all())
    if counts_failures:
        coefficient, offset = -coefficient, 1 - offset

    first, second = (side_of(sites[each.site], each, term.num_topics) for each in term.lookups)
    (blends, documents), (topics, columns) = (
        (first, second) if _are_blends(first, second, blends_name) else (second, first)
    )
    is_conjugate = (blends.family, topics.family) in _CONJUGATE[likelihood]
    blends_sum_over_topics = blends.simplex_length is None
    topics_sum_over_columns = topics.family == "Gamma" or topics.simplex_length is not None
    topics_are_unscaled = (scale_of(topics.site) == 1).all()
    if not (is_conjugate and blends_sum_over_topics and topics_sum_over_columns and topics_are_unscaled):
        raise NotAProduct

    weights = _frequencies(blends)
    nonzero = is_seen.nonzero() if likelihood == "Categorical" else (is_seen & (values != 0)).nonzero()
    cells = Cells(
        likelihood=likelihood,
        shape=values.shape,
        nonzero=nonzero,
        counts=np.ones(len(nonzero[0])) if likelihood == "Categorical" else values[nonzero].astype(float),
        unseen=(~is_seen).nonzero(),
        documents=documents,
        columns=columns,
        coefficient=compacted(coefficient[..., 0]),
        offset=compacted(offset[..., 0]),
        scale=_relative_scale(observed, weights[documents]),
        trials=_trials_of(observed),
        weights=weights,
        num_columns=topics.length,
        counts_failures=counts_failures,
    )
    _check(cells, topics, observed, assignment)
    if likelihood == "Binomial":  # A constant that is only added takes the probability beyond 1.
        ignored = max(ignored, cells.coefficient.item() + cells.offset.item() - 1)
    if ignored > NEGLIGIBLE:
        raise NotAProduct
    return Product(observed, assignment, blends, topics, cells, ignored)


def _likelihood_of(observed: Site) -> str:
    label = observed.piece.label if observed.piece else ""
    if label not in _LIKELIHOODS or not observed.value.shape:
        raise NotAProduct
    return _LIKELIHOODS[label]


def _parameters_of(site: Site) -> dict[str, Node]:
    return {name: node for name, (_, node) in (site.arguments or {}).items() if name in _PARAMETERS}


def _sites_behind(observed: Site, sites: dict[str, Site]) -> tuple[Site | None, list[Site]]:
    """Any assignment, and the two sites of the products. Nothing but the observed site may depend on them."""
    assignments = [site for site in sites.values() if site.kind is Kind.ASSIGNMENT]
    assignment = next(iter(assignments), None)
    names = sources_of([_parameters_of(site) for site in (observed, *assignments)])
    factors = [sites.get(name) for name in sorted(names - {site.name for site in assignments})]
    if len(assignments) > 1 or len(factors) != 2 or not all(site and family_of(site) for site in factors):
        raise NotAProduct
    own = {*names, observed.name}
    for site in sites.values():
        if site is observed or site is assignment or site.kind is Kind.DETERMINISTIC:
            continue
        is_another_latent = site.kind is Kind.INTEGRATED and site.name not in names
        if is_another_latent or not own.isdisjoint(sources_of((site.piece, site.support)) - {site.name}):
            raise NotAProduct
    return assignment, [site for site in factors if site]


def _data_of(observed: Site) -> tuple[np.ndarray, np.ndarray]:
    """The observed values with zeros in their gaps, and which of them are seen."""
    values = observed_value(observed)
    if observed.cells is None:
        return values, np.ones(values.shape, bool)
    if observed.cells.sources:
        raise NotAProduct
    is_seen = np.broadcast_to(fold(observed.cells), values.shape)
    return np.where(is_seen, values, 0), is_seen


def _of_cells(
    observed: Site, likelihood: str, assignment: Site | None, expand: Expander, values: np.ndarray
) -> Polynomial:
    """The probability or the rate of each observed cell, with any assignment summed out."""
    parameters = _parameters_of(observed)
    ndim = values.ndim
    if likelihood == "Categorical":
        found = _probabilities(parameters, expand).mapped(lambda array: with_rank(array, ndim + 1))
        own_cell = [along(axis, length, ndim) for axis, length in enumerate(values.shape)]
        found = found.moved([*own_cell, values.astype(int)[..., None]], ndim)
    elif likelihood == "Multinomial":
        found = _probabilities(parameters, expand).mapped(lambda array: with_rank(array, ndim))
    elif len(parameters) == 1 and "logits" not in parameters:
        found = expand(*parameters.values()).mapped(lambda array: with_rank(array, ndim))
    else:
        raise NotAProduct
    if assignment is None:
        return found

    is_one_token = likelihood == "Categorical" or (likelihood == "Binomial" and (_trials_of(observed) == 1).all())
    is_categorical = assignment.piece is not None and assignment.piece.label == "Categorical"
    if not (is_one_token and is_categorical and assignment.value.shape == values.shape):
        raise NotAProduct
    return _averaged(found, assignment, expand)


def _probabilities(parameters: dict[str, Node], expand: Expander) -> Polynomial:
    """The probabilities of a Categorical or a Multinomial, which lie along the last axis."""
    if len(parameters) != 1:
        raise NotAProduct
    ((name, node),) = parameters.items()
    found = expand(node)
    if found.is_log != (name == "logits"):
        raise NotAProduct
    found = replace(found, is_log=False)
    last = len(node.shape) - 1
    of_products = replace(found, terms=tuple(term for term in found.terms if not _is_negligible(term, found)))
    total = of_products.summed(last, node.shape[-1]).mapped(lambda array: np.expand_dims(array, last))
    if name == "logits":
        return found.over(total)
    if not (np.abs(total.constant - 1) <= _MOST_EXCESS).all():
        raise NotAProduct
    return found


def _averaged(given_topic: Polynomial, assignment: Site, expand: Expander) -> Polynomial:
    """Sum the assignment out."""
    assert assignment.choices is not None
    (num_topics,) = assignment.choices.shape
    ndim = len(assignment.value.shape)
    prior = _probabilities(_parameters_of(assignment), expand).mapped(lambda array: with_rank(array, ndim + 1))
    share, *constants = sorted(prior.terms, key=lambda term: -len(term.lookups))
    share = share.over_topics(ndim, num_topics)
    terms = []
    for term in given_topic.terms:
        if term.lookups and num_topics > 1 and not term.is_chosen:
            raise NotAProduct
        terms.append(share.times(Term(term.coefficient, term.lookups)) if term.lookups else term)
    ignored = max([given_topic.ignored, prior.ignored, *(float(term.coefficient.max()) for term in constants)])
    return Polynomial(tuple(terms), given_topic.is_log, ignored)


def _is_negligible(term: Term, whole: Polynomial) -> bool:
    """Whether a term has fewer sites than another and a tiny coefficient, as `(blend + 1e-10) @ topics` leaves."""
    most = max(len(each.lookups) for each in whole.terms)
    return 0 < len(term.lookups) < most and bool(np.abs(term.coefficient).max() <= NEGLIGIBLE)


def _parts_of(polynomial: Polynomial) -> tuple[Term, np.ndarray, float]:
    """The sum of products, the constant beside it, and the largest constant that is ignored."""
    small = [term for term in polynomial.terms if _is_negligible(term, polynomial)]
    products = [term for term in polynomial.terms if term.lookups and term not in small]
    if polynomial.is_log or len(products) != 1:
        raise NotAProduct
    (term,) = products
    offset = np.zeros((1,) * term.coefficient.ndim)
    for each in polynomial.terms:
        offset = offset if each.lookups else offset + each.coefficient
    has_both = len({each.site for each in term.lookups}) == len(term.lookups) == 2
    are_shared = term.coefficient.shape[-1] == offset.shape[-1] == 1
    if not (has_both and are_shared and term.num_topics and not term.is_chosen):
        raise NotAProduct
    return term, offset, max([polynomial.ignored, *(float(np.abs(each.coefficient).max()) for each in small)])


def _are_blends(first: tuple[Side, np.ndarray], second: tuple[Side, np.ndarray], name: str | None) -> bool:
    """Whether the first of two results of `side_of` is the blends. `name` may say which of two Gammas they are."""
    (one, rows), (other, _) = first, second
    if one.simplex_length or other.simplex_length:  # A simplex over the columns can only be the topics.
        return one.simplex_length is None
    if name in (one.name, other.name):
        return name == one.name
    return len(rows) > 1  # They lie along the first axis of the counts.


def _frequencies(blends: Side) -> np.ndarray:
    scale = scale_of(blends.site)
    by_topic = blends.arranged_argument(_padded(scale, len(blends.site.value.shape)))
    if np.ptp(by_topic, 1).any():
        raise NotAProduct
    return np.broadcast_to(by_topic[:, 0], blends.length).copy()


def _relative_scale(observed: Site, of_documents: np.ndarray) -> np.ndarray:
    """Each cell's scale, less the part of it that is its document's frequency."""
    scale, of_documents = np.broadcast_arrays(_padded(scale_of(observed), of_documents.ndim), compacted(of_documents))
    if scale[of_documents == 0].any():
        raise NotAProduct
    return compacted(np.divide(scale, of_documents, out=np.ones(scale.shape), where=of_documents > 0))


def _padded(array: np.ndarray, ndim: int) -> np.ndarray:
    """An array in the shape of a site's batch, with an axis of length 1 for each of its event's."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def _trials_of(observed: Site) -> np.ndarray:
    ndim = len(observed.value.shape)
    arguments = observed.arguments or {}
    if _likelihood_of(observed) != "Binomial" or "total_count" not in arguments:
        return np.ones((1,) * ndim)
    _, trials = arguments["total_count"]
    if trials.sources:
        raise NotAProduct
    return compacted(with_rank(known(trials), ndim)[..., 0].astype(float))


def _check(cells: Cells, topics: Side, observed: Site, assignment: Site | None) -> None:
    """Raise `NotAProduct` unless the formulas of `Cells` and the closed forms hold."""
    coefficient = np.broadcast_to(cells.coefficient, cells.shape)
    are_valid = (cells.coefficient >= 0).all() and (coefficient[cells.nonzero] > 0).all() and (cells.offset >= 0).all()
    if not are_valid or (cells.offset.any() and not cells.coefficient.all()):
        raise NotAProduct
    if cells.likelihood == "Binomial" and (cells.coefficient.size > 1 or cells.offset.size > 1):
        raise NotAProduct
    if assignment is not None and not (scale_of(assignment) == scale_of(observed)).all():
        raise NotAProduct
    exposure = cells.reduced.exposure
    if exposure is not None and topics.simplex_length:  # The rates must then add up to something known.
        by_simplex = exposure.by_column.reshape(-1, topics.simplex_length)
        if exposure.rest is not None or np.ptp(by_simplex, 1).any():
            raise NotAProduct
