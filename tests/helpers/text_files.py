"""One small table of points, in the forms in which people and spreadsheets save it."""

import gzip

HEADER = "site,town,date,lon,lat,price\n"
ROWS = "007,Köln,2021-01-05,6.96,50.94,1250000.5\n012,Bonn,2021-11-23,7.1,50.73,-980\n"
CLEAN = HEADER + ROWS


SAME = {
    "plain": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace(",", "   "),
    "pipes": CLEAN.replace(",", "|"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "points": CLEAN.replace(",", ";").replace(".", ",").replace("1250000", "1.250.000"),
    "narrow": CLEAN.replace("1250000", "1\u202f250\u202f000"),
    "swiss": CLEAN.replace("1250000", "1’250’000"),
    "commas": CLEAN.replace("1250000.5", '"1,250,000.5"'),
    "lakh": CLEAN.replace("1250000.5", '"12,50,000.5"'),
    "exponent": CLEAN.replace("-980", "-9.8E+02"),
    "brackets": CLEAN.replace("-980", "(980)"),
    "trailing minus": CLEAN.replace("-980", "980-"),
    "full width": CLEAN.replace("-980", "−９８０"),
    "full width digit": CLEAN.replace("-980", "-9８0"),
    "title": "Prices by lon, lat\n# 2024, draft\n\n,,Place,,,\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("012", HEADER + "012"),
    "day first": CLEAN.replace("2021-01-05", "05.01.2021").replace("2021-11-23", "23.11.2021"),
    "month first": CLEAN.replace("2021-01-05", "1/5/2021").replace("2021-11-23", "11/23/2021"),
    "packed dates": CLEAN.replace("2021-01-05", "20210105").replace("2021-11-23", "20211123"),
    "other names": CLEAN.replace("date,lon,lat", "Sale Date,Longitude (°E),Latitude (°N)"),
    "guarded codes": CLEAN.replace("007", '="007"').replace("012", '"=""012"""'),
    "pasted marks": CLEAN.replace("2021-", "\u200e2021\u200e-").replace("6.96", "6.96\u200b"),
    "quoted lines": "".join(f'"{line}"\r\n' for line in CLEAN.splitlines()),
    "comment header": "# " + CLEAN.replace(",", " "),
    "header of two rows": "site,town,date,Place,,price\n,,,lon,lat,\n" + ROWS,
    "prefixed names": CLEAN.replace("date,lon,lat", "sold,decimalLongitude,decimalLatitude"),
}
