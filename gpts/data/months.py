"""The names of the months in the main European languages."""

import unicodedata

ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LANGUAGES = (
    "january february march april may june july august september october november december",
    "januar,jänner februar märz,maerz,mrz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre,setiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart,mrt april mei juni juli augustus september oktober november december",
    "januari februari mars,marts april maj juni juli augusti september oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
)


def _spellings() -> dict[str, int]:
    """Each name in full and cut to three or four letters, with and without its accents."""
    meanings: dict[str, set[int]] = {}
    for language in _LANGUAGES:
        for month, names in enumerate(language.split(), 1):
            bare = unicodedata.normalize("NFD", names).encode("ascii", "ignore").decode()
            for name in f"{names},{bare}".split(","):
                for word in (name[:3], name[:4], name):
                    for form in ("NFC", "NFD"):
                        meanings.setdefault(unicodedata.normalize(form, word), set()).add(month)
    return {word: min(months) for word, months in meanings.items() if len(months) == 1}


MONTHS = _spellings()
# What begins as an English name does is taken for that month, which covers most other languages too.
FOREIGN = {word: month for word, month in MONTHS.items() if not word.startswith(ENGLISH)}
