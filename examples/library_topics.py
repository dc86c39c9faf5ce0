"""A topic model finds what the modules of Python's standard library are about, from their docstrings."""

import re
import sysconfig
from collections import Counter
from pathlib import Path

import jax
import pandas as pd
from _shared import figure, save

import ppl_em as em
from ppl_em.models import topic_model


def words_in(path):
    docstrings = re.findall(r'"""(.*?)"""', path.read_text(errors="ignore"), re.DOTALL)
    return Counter(re.findall(r"\b[a-z]{4,}\b", " ".join(docstrings).lower()))


library = Path(sysconfig.get_path("stdlib"))
packages = "asyncio", "email", "http", "importlib", "logging", "multiprocessing", "unittest", "urllib", "xml"
paths = sorted([*library.glob("*.py"), *(path for name in packages for path in library.glob(f"{name}/**/*.py"))])
documents = {str(path.relative_to(library)): words_in(path) for path in paths}

# A word that few modules use says little, and so does one that many use.
num_users = Counter(word for words in documents.values() for word in words)
vocabulary = sorted(word for word, count in num_users.items() if 4 <= count <= len(documents) / 6)
counts = pd.DataFrame(
    [[words[word] for word in vocabulary] for words in documents.values()], list(documents), vocabulary
)

fit = em.VBEM(topic_model).run(jax.random.key(0), counts, 14)
print(fit)

proportions = pd.DataFrame(fit.latent_moments()["proportions"][0], counts.index)
topics = pd.DataFrame(fit.params["topics"], columns=vocabulary)
for module in "smtplib.py", "tarfile.py", "statistics.py":
    topic = proportions.loc[module].idxmax()
    leading = ", ".join(topics.loc[topic].nlargest(5).index)
    print(f"{module} is {proportions.loc[module, topic]:.0%} topic {topic}: {leading}")

canvas, axis = figure(1, 1, (6.5, 4.6))
fit.plot(ax=axis)
save(canvas, "library_topics")
