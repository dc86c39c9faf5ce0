"""Decide whether a model with a product is fitted as blends, and build its program."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Node
from ppl_em.program.blending import Blending, Side
from ppl_em.program.names import dims_of
from ppl_em.program.program import Program
from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.reading.reader import prior_piece
from ppl_em.rows.corpus import Corpus
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.blends.excerpts import Recipe, have_same_priors
from ppl_em.structures.blends.indexing import NotAProduct
from ppl_em.structures.blends.product import Product, product_among
from ppl_em.structures.blends.tokens import as_tokens
from ppl_em.structures.blends.witness import is_confirmed, trial_hyperparameters
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.integration import NeedsIntegrating
from ppl_em.tracing.sites import Kind, Site, observed_value

_MOST_UNDER_A_QUADRATURE = 3  # A quadrature integrates out a blend with so many free values.
_MOST_TOPIC_VALUES = 500  # Under a quadrature the topics have no closed form, so more values would take minutes.


class RowsKeptApart(Rows):
    """The documents of a matrix that the model has seen only an excerpt of, so that it cannot be run on them."""

    @property
    def are_in_memory(self) -> bool:
        return False

    def require_in_memory(self, job: str, sites: list[str], remedy: str) -> None:
        raise UnsupportedModel(
            f"{job} needs every cell of {quoted(sites)} in memory, and that matrix is large and sparse, or is Dask's."
            " Pass some of its rows as a dense array."
        )


def program_of(
    call: Call, sites: list[Site], usual: Callable[[], Program], is_for_a_fit: bool, structure: Callable[..., Structure]
) -> Program | None:
    """As `Structure.program_of`. `structure` is that of a table of documents."""
    is_from_an_older_file = call.integration.blends == ""
    product = None if call.on_dask or is_from_an_older_file else product_among(sites, call.integration.blends)
    if product is None:
        return None
    if _must_be_blended(call):
        return _with_blends_integrated(call, sites, product, is_for_a_fit, structure)
    if call.integration.is_joint or product.topics.num_topics < 2:
        return None
    # Whatever the usual reader keeps as a parameter stays one, and it also says which site it would integrate out.
    if product.blends.site.kind is not Kind.INTEGRATED:
        try:
            return _with_blends_as_parameters(usual(), sites, product, is_for_a_fit)
        except NeedsIntegrating as need:
            product = product_among(sites, need.site) or product
        except UnsupportedModel:
            pass
    if _suits_a_quadrature(product) or product.blends.site.kind is Kind.PARAM:
        return None
    return _with_blends_integrated(call, sites, product, is_for_a_fit, structure)


def takes_the_whole(first: Call, second: Call | None, name: str) -> bool:
    """Whether two excerpts of the matrix called `name` show one model, which a `Recipe` can extend to all its rows.

    With no `second`, this only says whether the model may be such a one.
    """
    try:
        sites, product = _traced(first)
        if product.blends.site.kind is Kind.PARAM or (_suits_a_quadrature(product) and not _must_be_blended(first)):
            return False
        if second is None:
            return True
        other_sites, other = _traced(second)
        recipes = [Recipe.of(own, name, call.arguments) for own, call in ((product, first), (other, second))]
    except NotAProduct:
        return False
    if not have_same_priors(sites, other_sites, product):
        return False
    values = trial_hyperparameters(sites, product)
    priors = [each.blends.prior_at(values) for each in (product, other)]
    is_shared = all(len(own) == 1 and np.array_equal(own, priors[1][key]) for key, own in priors[0].items())
    return is_shared and recipes[0].equals(recipes[1])


def _traced(call: Call) -> tuple[list[Site], Product]:
    try:
        sites = trace_sites(call)
    except Exception:  # A model of another kind need not run on an excerpt, and the usual reading names any real fault.
        raise NotAProduct from None
    product = product_among(sites, call.integration.blends)
    if product is None:
        raise NotAProduct
    return sites, product


def _must_be_blended(call: Call) -> bool:
    """Whether an earlier reading or a shipped program has settled that the blends are integrated out as such."""
    return bool(call.integration.blends or call.whole or call.notes.is_blended)


def _suits_a_quadrature(product: Product) -> bool:
    """Whether the blends can be integrated out exactly, and the model is small enough to be fitted in that way."""
    blends = product.blends
    num_free = blends.num_topics - (blends.family == "Dirichlet")
    return num_free <= _MOST_UNDER_A_QUADRATURE and product.topics.site.size <= _MOST_TOPIC_VALUES


def _with_blends_as_parameters(usual: Program, sites: list[Site], product: Product, is_for_a_fit: bool) -> Program:
    """The usual program, whose rows look their blends up, with the means to fit it from its nonzero counts."""
    counts = product.cells.reduced
    blending = _blending(product, Corpus.of(counts))
    table = as_tokens(usual.tables[0], product, blending) if len(usual.tables) == 1 else None
    if table is None or (is_for_a_fit and not is_confirmed(usual.call, sites, product)):
        return usual
    return _with_labels(replace(usual, tables=(table,)), product)


def _with_blends_integrated(
    call: Call, sites: list[Site], product: Product, is_for_a_fit: bool, structure: Callable[..., Structure]
) -> Program | None:
    name = product.blends.name
    if product.topics.site.kind is Kind.INTEGRATED:
        raise UnsupportedModel(f"The topics {product.topics.name!r} cannot be integrated out beside the blends.")
    if product.is_by_code and name in call.integration.named:
        raise UnsupportedModel(f"The rows look {name!r} up, so it stays among the parameters.")
    call = call.integrating(call.integration._replace(sites=frozenset([name]), blends=name, is_joint=False))
    # A site that `latent=` names was traced in unconstrained coordinates, which a blend does not need.
    if product.blends.site.kind is Kind.INTEGRATED:
        sites = trace_sites(call)
        product = product_among(sites, name) or product
    if is_for_a_fit and not is_confirmed(call, sites, product):
        if call.whole:
            raise UnsupportedModel(
                f"The log density of {product.observed.name!r}, as it was read here, is not what NumPyro gives when the"
                " model is called again, so no fit is given. If the model draws random numbers of its own or keeps a"
                " state, pass those as arguments."
            )
        return None

    if call.whole:
        corpus = Recipe.of(product, call.whole.name, call.arguments).corpus_of(call.whole)
    else:
        corpus = Corpus.of(product.cells.reduced)
    table = _table_of(product, _blending(product, corpus), RowsKeptApart if call.whole else Rows, structure)
    if is_for_a_fit and not corpus.census.weights @ corpus.census.totals:
        raise DataError(f"Site {product.observed.name!r} has no count that is seen and above zero. Pass at least one.")
    priors = tuple(prior_piece(site) for site in sites if site.piece and site not in product.own_sites)
    by_name = {site.name: site for site in sites} | {name: replace(product.blends.site, kind=Kind.INTEGRATED)}
    return _with_labels(Program(call, by_name, priors, (table,)), product)


def _blending(product: Product, corpus: Corpus) -> Blending:
    counts = product.cells.reduced
    return Blending(
        product.blends, product.topics, corpus, counts, product.observed.name, product.is_by_code, product.ignored
    )


def _table_of(product: Product, blending: Blending, kind_of_rows: type[Rows], structure: Callable[..., Any]) -> Table:
    """A table with a row for each document. Its pieces only say what depends on what, and keep their whole shapes."""
    census = blending.corpus.census
    observed = product.observed.name
    blends = product.blends
    plates = [name for axis, name in blends.site.plates if axis != blends.axis]
    return Table(
        observed=(observed,),
        plates=(plates[0] if len(plates) == 1 else None,),
        sizes=(len(census.weights),),
        choices={},
        num_reported=1,
        pieces=tuple(site.piece for site in product.own_sites if site.piece),
        rows=kind_of_rows({observed: census.signatures}, census.weights, {}),
        data={observed: observed},
        axes={observed: (0,)},
        means={},
        structure_of=functools.partial(structure, blending=blending, product=product),
        num_missing=round(census.weights @ census.num_missing),
        latents={blends.name: Node((blends.num_topics,), np.dtype(float), name=blends.name)},
    )


def _with_labels(program: Program, product: Product) -> Program:
    """Name the topics' columns as those of a frame of counts are named."""
    whole = program.call.whole
    names = whole.columns if whole else program.call.names_of(observed_value(product.observed))
    topics = product.topics
    columns = product.cells.columns.ravel() // (2 if topics.family == "Beta" else 1)
    if len(topics.site.value.shape) != 2 or len(names) < 2 or not np.array_equal(columns, np.arange(len(names))):
        return program
    return replace(program, sites=program.sites | {topics.name: _labelled(program, topics, names)})


def _labelled(program: Program, side: Side, names: list[str]) -> Site:
    dim = dims_of(program, side.site)[1 - side.axis]
    return replace(side.site, labels=(*side.site.labels, (dim, tuple(names))))
