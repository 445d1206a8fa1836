"""What the name of a column says about it. Names only ever back up what the values show."""

import re

UNIT = re.compile(
    r"[\[(].*[\])]|.{0,6}[/%°^²³].{0,6}|[yY]{2,4}\W.*|.*\W[yY]{2,4}|h?h:mm.*|mm:ss.*|units?|TS|RN|Smp|Avg|Max|Min"
    r"|Tot|Std|WVc|[kmcµunMGh]?(s|m|g|V|A|W|Wh|Pa|Hz|N|J|L|l|bar|rad)|N[. ]?m?m|secs?|[Ss]econds?|min|h|days?"
    r"|[Dd]eg(rees)? ?[CF]?|[CFK]|pp[mb]|rpm|dB|psi|ft|[Vv]olts?"
    r"|yr|mo|dy|hr|mn|degT|nmi|mi|kts?|NTU|PSU|cfs"
    r"|(?i:string|text|double|float(32|64)?|int(eger|32|64)?|number|numeric|bool(ean)?)"  # types stand where units do
)
# A row of these says how wide each column is, or only rules off the names.
FIELD_WIDTH = re.compile(r"\d+[sdn]|[FED]\d+\.\d+|%[\d.-]*[sdfeg]|:?[-=]{2,}:?")
_TIME = (
    "time|date|datetime|timestamp|elapsed|epoch|zeit|uhrzeit|zeitstempel|datum|tiempo|fecha|tempo|tijd|tid|aika|czas|čas"
    "|zaman|tarih|время|дата"
)
_PERIOD = (
    "t|year|yr|day|seconds|jahr|année|annee|año|ano|anno|jaar|rok|год|temps|data|hora|heure|ora|secs?|millis|micros"
)
_COUNTER = "k|n|i|no|nr|num|idx|index|sample|samples|frame|record|row|scan|sequence|seq|count|counter|cycle|point|item"
_ERROR = r"errors?|err|uncertainty|unc|sigma|sig|stderr|stdev|stddev|std|sem|s[de](?![a-z])"
TIME = re.compile(rf"(.*[\W_])?({_TIME})([\W_].*)?|.*(时间|時間|時刻|日期|日付|日時|시간|날짜).*")
PLAINLY_TIME = re.compile(rf"({_TIME}|t|year|day|seconds)([\W_].*)?")
PERIOD = re.compile(rf"({_PERIOD})([\W_].*)?|[mµu]?s|.*[\[(]([mµun]?s|sec|min|h)[\])]")
COUNTER = re.compile(rf"#|({_COUNTER})[\W_]*(no|nr|num|number|index|id)?\W*")
REPLICATE = re.compile(r"(rep|replicate|trial|run|well|subject|site|station|channel|sensor|id)([\W_].*)?|.*[\W_]id")
SOURCE = re.compile(
    r"(.*[\W_])?(rep|replicate|trial|run|well|subject|patient|site|station|channel|sensor|device|entity|probe|node|tag)"
    r"([\W_]?(id|no|nr|name|number|code))?"
)
YEAR = re.compile(r"#?(yy(yy)?|yr|year|jahr|année|annee|año|ano|anno|jaar|rok|год)")
MONTH = re.compile(r"mo|mm|(mon|mes|mês|moi|maand|mån|mies|мес|月).*")
WEEK = re.compile(r"(.*[\W_])?(wk|week.*|woche|kw|sem(aine|ana))|(iso|epi)week")
DAY = re.compile(r".*(day|doy|jul|tag|jour|d[ií]a).*")
MINUTES_FIRST = re.compile(r"(?!.*h:)(.*[\W_])?(m+|mins?):s.*|.*[\[( ](s|secs?|mins?)[\])]?")

# In the order in which they are tried.
PARTS_OF_A_TIME = {
    "hhmm": r"hh?mm?|hr?[\W_]?mi?n|hour[\W_]?min(ute)?",
    "nanosecond": r"ns|nsecs?|nanos(ec.*)?",
    "microsecond": r"[uµ]s|[uµ]secs?|micros(ec.*)?",
    "millisecond": r"ms|msecs?|millis(ec.*)?",
    "second": r"ss?|se[ck].*|seg.*",
    "minute": r"mi|mn|min.*",
    "hour": r"hh?|hrs?|hours?|stunde|heure|hora|ora|uur",
    "week": r"wk|week.*|woche|kw|sem(aine|ana)",
    "quarter": r"q|qtr|quart.*|trim.*",
    "year": YEAR.pattern,
    "day": r"dd?|dy|da",
}


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def is_like(pattern: re.Pattern, name: str) -> bool:
    """In any letter case, with the words of camelCase apart."""
    return bool(pattern.fullmatch(folded(name)) or pattern.fullmatch(folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))


def part_named(name: str) -> str | None:
    """The part of a time that a column of this name holds."""
    bare = re.sub(r"\s*[\[(].*", "", name)
    found = (meaning for meaning, pattern in PARTS_OF_A_TIME.items() if is_like(re.compile(pattern), bare))
    return next(found, "month" if is_like(MONTH, bare) else "day" if is_like(DAY, bare) else None)


def bare(name: str) -> str:
    """Without its unit, its letter case, and what parts its words."""
    return re.sub(r"[\W_]", "", folded(re.sub(r"\s*[\[(].*", "", name)))


def error_stem(name: str) -> str | None:
    """Of a name like that of a standard error: the `bare` name of what it is the error of, or "" if it does not say."""
    plain = folded(re.sub(r"\s*[\[(].*", "", name))
    found = re.fullmatch(rf"(?:{_ERROR}|e(?=_))[\W_]*(.*)", plain) or re.fullmatch(rf"(.*?)[\W_]*(?:{_ERROR})", plain)
    return bare(found[1]) if found else None
