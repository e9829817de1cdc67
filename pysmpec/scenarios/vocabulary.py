"""The words that people put in and around a table, in the common languages."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

_WORD = re.compile(r"[^\W\d_]+|[∑⌀∅]")


def folded(text: str) -> str:
    """Without case, accents or outer spaces."""
    if text.isascii():
        return text.strip().lower()
    letters = unicodedata.normalize("NFKD", text.strip().casefold())
    return "".join(each for each in letters if not unicodedata.combining(each))


def words(text: str) -> list[str]:
    return _WORD.findall(folded(text))


def _set(text: str) -> frozenset[str]:
    return frozenset(folded(text).split())


_STATISTICS = {
    "total": _set("""
        total totals totale totali totales totaux totaal totalen totalt totais totaalbedrag tot ttl
        subtotal subtotals subtotale sum sums summe summen summa summe somme somma soma suma som
        gesamt insgesamt zusammen ergebnis gesamtergebnis samlet ialt alt sammen yhteensä kokku
        razem ogółem łącznie celkem součet spolu összesen összeg ukupno skupaj kopā viso toplam
        jumlah tổng σύνολο άθροισμα итого итог всего сумма разом всього общо المجموع الإجمالي
        合计 合計 总计 總計 总和 小计 小計 総計 計 합계 총계 소계 Σ ∑
        all alle overall combined aggregate ensemble cumul
    """),
    "mean": _set("""
        average averages avg ave mean means mittel mittelwert mw durchschnitt schnitt moyenne moy
        moyen media medio promedio gemiddelde gemiddeld gem medel medelvärde genomsnitt snitt
        gennemsnit gjennomsnitt middel keskiarvo keskmine średnia średnio průměr priemer átlag medie
        prosjek povprečje vidurkis ortalama rata μέσος среднее средняя средний середнє المتوسط
        平均 平均值 平均値 均值 평균 Ø ⌀ ∅ μ
        expected expectation ev erwartungswert espérance esperado esperanza atteso verwachting
    """),
    "median": _set("median médiane mediana mediaan mediaani медиана 中位数 中央値"),
    "minimum": _set("min minimum mínimo minimi lowest smallest минимум мин 最小 最小值 最小値"),
    "maximum": _set(
        "max maximum máximo massimo maks highest largest максимум макс 最大 最大值 最大値"
    ),
    "spread": _set("""
        std stdev stddev sd deviation variance var stabw standardabweichung varianz écart desviación
        desvio deviazione standaardafwijking 标准差 標準偏差
    """),
    "count": _set("count anzahl nombre aantal antal recuento"),
}
_KINDS = {word: kind for kind, known in _STATISTICS.items() for word in known}
_COMPOUNDS = {
    "mean": re.compile(r"durchschnitt.*|.+(mittel|mittelwert|schnitt|gemiddelde|average)"),
    "total": re.compile(r"gesamt.*|total.+|.+(summe|summa|totaal|total)"),
}
#: These name scenarios too often to raise a doubt on their own.
_ORDINARY = _set("""
    all alle alt combined ensemble ergebnis som expected ev esperado atteso mittel middel medel
    moyen moyenne media medio gemiddeld mw gem средний средняя
""")


def statistic(label: Any) -> str | None:
    """The kind of summary that a label names, such as "total" or "mean"."""
    kinds = (
        [kind for word in words(label) if (kind := _kind(word))] if isinstance(label, str) else []
    )
    # In "Total average", the total only says over what.
    return next((kind for kind in kinds if kind != "total"), "total") if kinds else None


def statistics(labels: Sequence[Any]) -> dict[int, str]:
    """`statistic` for each label that has one, by row. It is quick where there is none."""
    texts = {each for each in labels if isinstance(each, str)}
    if not any(map(_kind, set(words("\n".join(texts))))):
        return {}
    kinds = {text: kind for text in texts if (kind := statistic(text))}
    return {
        row: kinds[each]
        for row, each in enumerate(labels)
        if isinstance(each, str) and each in kinds
    }


def is_plain_summary(label: str) -> bool:
    """Whether a label has a word for a total or a mean, in a way that seldom names a scenario."""
    own = words(label)
    is_relative = not {"above", "below", "near", "over", "under"}.isdisjoint(own)
    kinds = {_kind(word) for word in own if word not in _ORDINARY}
    return not is_relative and bool(kinds & {"total", "mean"})


@lru_cache(maxsize=1024)
def _kind(word: str) -> str | None:
    compounds = (kind for kind, form in _COMPOUNDS.items() if form.fullmatch(word))
    return _KINDS.get(word) or next(compounds, None)


#: Headers that stand for ours, where the table has none of ours.
TRANSLATIONS = {
    "scenario": _set("scenarios scénario szenario escenario cenário scenariusz scénář сценарий"),
    "probability": _set("""
        probabilities wahrscheinlichkeit probabilité probabilidad probabilidade probabilità
        waarschijnlijkheid sannolikhet sandsynlighed sannsynlighet todennäköisyys
        prawdopodobieństwo pravděpodobnost вероятность
    """),
}

_REMARKS = _set("""
    note notes nb comment comments remark remarks description descriptions explanation memo info
    details source sources reference references footnote footnotes legend
    anmerkung anmerkungen bemerkung bemerkungen kommentar kommentare hinweis hinweise notiz notizen
    beschreibung erläuterung quelle quellen remarque remarques commentaire commentaires
    observation observations nota notas comentario comentarios observación observaciones descripción
    fuente fuentes fonte fonti commento commenti descrizione observação observações descrição
    opmerking opmerkingen toelichting omschrijving bron bronnen kommentarer anmärkning källa kilde
    merknad huomautus lähde uwagi uwaga komentarz opis źródło poznámka zdroj megjegyzés forrás
    kaynak примечание примечания комментарий источник 备注 備考 注 来源 出典 비고 출처
""")
_IMPRINT = _set("""
    updated created generated exported printed prepared author version copyright confidential draft
    end stand erstellt
""")
_BULLET = re.compile(r"\s*(#(?![A-Z/0]+[!?]?$)|[*†‡©※¹²³]|//|\(?\d\)\s|\[\d\]\s|\(?[a-z]\)\s)")


def heads_remarks(header: str) -> bool:
    """Whether this is a header such as "Comment" or "Analyst's notes"."""
    own = words(header.rpartition("_")[2])  # source_cost is a Param.
    return not re.search(r"[\[{]", header) and not _REMARKS.isdisjoint(own)


def opens_note(text: str) -> bool:
    """Whether the text starts as a footnote does: "Source: ...", "Notes", "* ..."."""
    first = "".join(words(text)[:1])
    return bool(_BULLET.match(text)) or first in _REMARKS or first in _IMPRINT


_NO_VALUE = _set("""
    na n/a n.a. n.a nan null none nil missing unknown tbd tba tbc todo pending error ? ?? ??? ...
    k.a. n.v. n.v.t. n.d. n/d nd s/o inf -inf infinity
    x yes no y n true false ja nein oui non on off
""")


def stands_for_value(text: str) -> bool:
    """Whether the text is put where a number should be: "n/a", "#REF!", "yes", "60 MWh"."""
    plain = folded(text)
    return plain in _NO_VALUE or bool(
        re.fullmatch(r"#[\w/]+[!?]?|#+|[-+~<>=≈$€£( ]*\.?\d[\d.,/ -]*\S*( \S+)?", plain)
    )


_UNIT = r"""(?:
    [kmgt]?(?:w|wh|wp|we|va|var|v|j|t|g|m|l|pa|hz|b|eur|usd|gbp|chf|[$€£¥₹])[23]? | [cm]m[23]?
  | (?:euro|dollar|pound|cent|tonne|ton|unit|piece|item|hour|day|week|month|year|minute
      |second|vehicle|trip|barrel|litre|liter|metre|meter|mile|degree|thousand|million|billion
      |customer|person)s?
  | cad|aud|jpy|cny|inr|sek|nok|dkk|pln|czk|brl|ct|us\$|h|hrs?|s|min|d|yr|a|ha|lbs?|ft
  | gal|bbl|bar|mph
  | (?:mm)?btu|[bm]cm|therms?|tco2e?|co2e?|veh|pax|pcs|stk|stuck|p\.?u|mio|mrd|tsd|mn|bn|k|people
  | %|‰|percent|pct|prozent|share|fraction|ratio|°\s?[cf]?|deg\s?[cf]?
)\.?"""
_UNITS = re.compile(
    rf"(?:in\s+)?(?:(?:1[.,\s]?000|'000|1(?=/))\s*/?\s*)?{_UNIT}"
    rf"(?:(?:\s*[/*·]\s*|\s+per\s+|\s+){_UNIT})*"
    rf"|{_UNIT}\s*/\s*[^\W\d]+|[(\[].*[^\d.,\s].*[)\]]|[(\[][^\d.,\s]+[)\]]",
    re.VERBOSE,
)
_UNIT_LABELS = _set("""
    unit units uom einheit einheiten unité unités unidad unidades unità unidade eenheid enhet enhed
    yksikkö jednostka единица 单位 単位
""")


def is_unit(cell: Any) -> bool:
    """Whether a cell is a well-known unit, or any text in brackets."""
    if not isinstance(cell, str) or len(cell) > 40:
        return False
    plain = folded(cell)
    return plain.strip("([])") not in _NO_VALUE and bool(_UNITS.fullmatch(plain))


def labels_units(cell: Any) -> bool:
    """Whether a cell in the column of names leaves its row free for units: empty, "-", "Unit"."""
    is_text = isinstance(cell, str) and not any(map(str.isdigit, cell))
    return cell is None or (is_text and _UNIT_LABELS.issuperset(words(cell)[:1]))
