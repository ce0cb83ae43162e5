"""Choosing among a JCAMP-DX file's blocks, which may be several samples or the channels of one."""

import re
from dataclasses import dataclass

from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputWarning, listing
from bayes_sofr.io.instruments.quantities import (
    INTENSITY,
    is_auxiliary,
    mentions_auxiliary,
    names_the_sample,
    quantity_of,
    sample_channels,
    spelt_out,
)
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.options import option, unknown_in_option


@dataclass(frozen=True, eq=False)
class JcampBlock:
    """The spectrum of one block or page, with its title."""

    title: str
    spectra: Spectra

    @property
    def is_raw(self) -> bool:
        """Whether it may be a detector's reading, as opposed to a ratio such as absorbance."""
        return quantity_of(self.spectra.quantity) in (INTENSITY, "")


def choose_blocks(blocks: list[JcampBlock], wanted: str | None) -> list[Spectra]:
    """Return the spectra of samples, or those whose title or unit is `wanted`.

    A lone block is always returned. Warn where the titles leave in doubt which are samples.
    """
    if len(blocks) > 1:
        blocks = _sample_blocks(blocks) if wanted is None else _blocks_named(blocks, wanted)
    return [block.spectra for block in blocks]


def _blocks_named(blocks: list[JcampBlock], wanted: str) -> list[JcampBlock]:
    """Return the blocks with this title, or else with this unit. Raise if there are none."""
    named = [block for block in blocks if block.title.lower() == wanted.lower()]
    named = named or [block for block in blocks if block.spectra.quantity == wanted.lower()]
    if not named:
        titles = dict.fromkeys(block.title for block in blocks)
        raise unknown_in_option("value_column", "block", wanted, titles)
    return named


def _sample_blocks(blocks: list[JcampBlock]) -> list[JcampBlock]:
    """Return the blocks without those of a dark, a lamp or another auxiliary channel."""
    titles = [block.title for block in blocks]
    roles = dict(zip(blocks, spelt_out(_distinctive_parts(titles)), strict=True))
    auxiliary = [x for x in blocks if is_auxiliary(roles[x]) or is_auxiliary(x.spectra.quantity)]
    if len(auxiliary) == len(blocks):  # a file of reference materials, say
        if all(block.is_raw for block in blocks):
            _warn_of_blocks(blocks, "read as samples", blocks[-1])
        return blocks
    samples = [block for block in blocks if block not in auxiliary]
    if auxiliary:
        samples = _without_other_forms(samples, roles)
        # A sample too can be called "white", so something else must show that these are channels.
        are_channels = any(not x.is_raw or _names_a_form(roles[x]) for x in samples)
        if not are_channels or not all(block.is_raw for block in auxiliary):
            _warn_of_blocks(auxiliary, "left out", auxiliary[0])
    doubtful = [block for block in samples if block.is_raw and mentions_auxiliary(roles[block])]
    if doubtful:
        likeliest = next((block for block in samples if block not in doubtful), samples[-1])
        _warn_of_blocks(doubtful, "read as samples", likeliest)
    return samples


def _without_other_forms(
    blocks: list[JcampBlock], roles: dict[JcampBlock, str]
) -> list[JcampBlock]:
    """Return the best form of a sample that is there in several, such as counts and absorbance.

    All blocks are returned if their titles suggest different samples.
    """
    labels = [roles[x] if x.is_raw else x.spectra.quantity for x in blocks]
    best = [blocks[j] for j in sample_channels(labels)]
    titles = {block.title for block in best}
    other_roles = [roles[block] for block in blocks if block.title not in titles]
    # Numbers tell samples apart: "Sample 2" is no other form of "Sample 1".
    are_forms = all(_names_a_form(role) and not re.search(r"\d", role) for role in other_roles)
    return best if len(titles) == 1 and are_forms else blocks


def _names_a_form(role: str) -> bool:
    """Return whether a title says which form of the sample it is: "Signal" or "Absorbance"."""
    # A lone letter such as A more likely names a sample.
    return names_the_sample(role) or (len(role) > 1 and bool(quantity_of(role)))


def _distinctive_parts(titles: list[str]) -> list[str]:
    """Return the titles without the words that all share: "dark" for "Wheat 7, dark"."""
    words = [re.findall(r"[^\W_]+", title) for title in titles]
    shared = set(words[0]).intersection(*words)
    return [" ".join(word for word in title if word not in shared) for title in words]


def _warn_of_blocks(blocks: list[JcampBlock], fate: str, example: JcampBlock) -> None:
    """Warn that blocks which may be auxiliary were "left out" or met another `fate`."""
    warn(
        Note(
            "jcamp-blocks-unclear",
            "The blocks {titles} may hold a dark, a lamp or a reference, and were {fate}.",
            {"titles": listing(dict.fromkeys(repr(x.title) for x in blocks)), "fate": fate},
            compose(
                "If {} is the sample, give {}.",
                repr(example.title),
                option("value_column", example.title),
            ),
            InputWarning,
        )
    )
