"""Under hard EM an emptied component never gets a row back by itself."""

import numpy as np

from ppl_em.engine import bound
from ppl_em.engine.loop import Run


def reseed(run: Run) -> bool:
    """Give an empty component the rows that are fitted worst, if that raises the objective."""
    stepper, estimate = run.stepper, run.estimate
    terms, data = [estimate.statistics.sums[part.terms] for part in stepper.data.parts], stepper.data
    if all(sums and (sums[0].count.sum(0) > 0).all() for sums in terms):
        return False
    expected = bound.expectations(stepper.problem, estimate.state, estimate.statistics)
    log_joints = data.log_joint(expected, estimate.statistics.origins)
    labels = [log_joint.argmax(1) for log_joint in log_joints]
    for index, log_joint in enumerate(log_joints):
        sizes = np.bincount(labels[index], minlength=log_joint.shape[1])
        worst_first = np.argsort(log_joint.max(1))
        worst_first = worst_first[sizes[labels[index][worst_first]] > 1]
        if sizes.all() or not len(worst_first):
            continue
        neighbours = worst_first[labels[index][worst_first] == labels[index][worst_first[0]]]
        # One row is enough for a mean, but a component with a spread of its own needs more.
        for rows in (neighbours[:1], neighbours[: len(neighbours) // 2]):
            moved = [each.copy() for each in labels]
            moved[index][rows] = sizes.argmin()
            shards = [part.rows.labelled(each) for part, each in zip(data.parts, moved, strict=True)]
            candidate = stepper.leap(estimate, stepper.look(estimate.state, estimate.statistics, shards).statistics)
            if candidate and candidate.objective > run.objective + stepper.tolerance and run.offer(candidate):
                return True
    return False
