"""Notes are written for those who call the library. A report's readers need them without code."""

import re

from pypsa_gets._network.results.security_note import SEE_MORE
from pypsa_gets._show.money import in_short

_IN_WORDS = {
    "`s_max_pu`": "the usable share of the rating",
    "`add_dlr`": "the dynamic rating was declared",
    "a `p_set`": "a set point",
    "no `p_set`": "no set point",
    "units' `p_set`": "units' set points",
    "its `p_set`": "its set point",
    "`p_set`": "a set point",
    "`time_limit` is": "its limit in seconds is",
    "longer `time_limit`": "longer time limit",
    "`model_objective`": "the model's objective",
    "`v_mag_pu_min` or `v_mag_pu_max`": "a voltage limit",
    "`gets_q_min` or `gets_q_max`": "reactive limit",
    "cools most and": "cools most, and",
    " in 1 of 1 snapshot": "",
    "hold in AC in 0 of 1 snapshot": "do not hold in AC",
}
_LARGE_AMOUNT = re.compile(r"(?<![\w',.])\d{1,3}(,\d{3}){2,}\.\d\d\b")  # only money has cents
_CODE = re.compile(r"`([^`]+)`")
_POINTER = re.compile(r" \(see `[^`]+`\)")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z`])")
_CALL = re.compile(r"(Call|Run) `")


def without_code(note: str) -> str:
    """The first sentence says what is the matter. Later ones that name code advise the caller."""
    note = _POINTER.sub("", note.replace(SEE_MORE, ""))
    note = _LARGE_AMOUNT.sub(lambda found: in_short(float(found[0].replace(",", ""))), note)
    kept = []
    for k, sentence in enumerate(_SENTENCE_END.split(note.strip())):
        text = sentence
        for code, words in _IN_WORDS.items():
            text = text.replace(code, words)
        if k == 0 or not (_CODE.search(text) or _CALL.match(sentence)):
            text = _CODE.sub(lambda code: code[1].replace("_", " "), text)
            kept.append(text[:1].upper() + text[1:] if sentence.startswith("`") else text)
    return " ".join(kept)
