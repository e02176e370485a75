"""Synthetic workbooks with failed formulas and per-cent cells."""

import struct
import zipfile

import openpyxl
import xlsxwriter

ROW = {
    "joint": 10,
    "distance [m]": 1.5,
    "event": "Metal loss",
    "depth [%]": 0.35,
    "length [mm]": 100,
    "wall [mm]": 8.74,
    "grade": "X65",
    "pressure [MPa]": 7,
    "growth [mm/year]": 0.2,
}
FORMULAS = {"#DIV/0!": "=1/0", "#N/A": "=NA()", "#VALUE!": '="a"+1'}
# The error in row 3 of each column, which has a sheet named after it.
FAULTS = {header: list(FORMULAS)[i % 3] for i, header in enumerate(ROW)}
DEPTH = list(ROW).index("depth [%]")


def sheet_name(header):
    return header.split()[0]


def formula_sheets():
    """Rows by sheet: a sound list, and the same with each of the faults."""
    sheets = {"sound": [list(ROW), *[list(ROW.values())] * 2]}
    for header, error in FAULTS.items():
        sheets[sheet_name(header)] = [list(ROW), list(ROW.values()), list((ROW | {header: error}).values())]
    return sheets


def write_xlsx(path, sheets):
    with xlsxwriter.Workbook(path) as book:
        percent = book.add_format({"num_format": "0.0%"})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    if cell in FORMULAS:
                        sheet.write_formula(r, c, FORMULAS[cell], None, cell)
                    else:
                        sheet.write(r, c, cell, percent if c == DEPTH else None)


def write_uncalculated(path, rows):
    """As a library writes formulas: without their results."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def _record(kind, content=b""):
    def variable(number):
        return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + variable(number // 128)

    return variable(kind) + variable(len(content)) + content


def _text(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def _xlsb_sheet(rows):
    codes = {"#DIV/0!": 0x07, "#VALUE!": 0x0F, "#N/A": 0x2A}
    data = _record(129) + _record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(ROW) - 1)) + _record(145)
    for r, row in enumerate(rows):
        data += _record(0, struct.pack("<IIHBBBI", r, 0, 300, 0, 0, 0, 0))
        for c, cell in enumerate(row):
            place = struct.pack("<II", c, c == DEPTH)
            if cell in codes and c % 2:  # a pasted error
                data += _record(3, place + bytes([codes[cell]]))
            elif cell in codes:  # a formula that gives one
                formula = struct.pack("<HIBBI", 0, 2, 0x1C, codes[cell], 0)
                data += _record(11, place + bytes([codes[cell]]) + formula)
            elif isinstance(cell, str):
                data += _record(6, place + _text(cell))
            else:
                data += _record(5, place + struct.pack("<d", cell))
    return data + _record(146) + _record(130)


def write_xlsb(path, sheets):
    """The fewest records of Microsoft's specification [MS-XLSB] that make a workbook."""
    style = lambda parent, number_format: _record(47, struct.pack("<HH10xH", parent, number_format, 1))
    count = lambda number: struct.pack("<I", number)
    styles = [_record(278), _record(615, count(1)), _record(44, struct.pack("<H", 164) + _text("0.0%"))]
    styles += [_record(616), _record(626, count(1)), style(0xFFFF, 0), _record(627)]
    styles += [_record(617, count(2)), style(0, 0), style(0, 164), _record(618), _record(279)]
    entries = [
        _record(156, struct.pack("<II", 0, i + 1) + _text(f"rId{i}") + _text(name))
        for i, name in enumerate(sheets)
    ]
    schemas = "http://schemas.openxmlformats.org"
    link = lambda key, kind, to: (
        f'<Relationship Id="{key}" Type="{schemas}/officeDocument/2006/relationships/{kind}" Target="{to}"/>'
    )
    links = lambda *items: (
        f'<Relationships xmlns="{schemas}/package/2006/relationships">{"".join(items)}</Relationships>'
    )
    with zipfile.ZipFile(path, "w") as archive:
        main = "application/vnd.ms-excel.sheet.binary.macroEnabled.main"
        default = f'<Default Extension="bin" ContentType="{main}"/>'
        types = f'<Types xmlns="{schemas}/package/2006/content-types">{default}</Types>'
        archive.writestr("[Content_Types].xml", types)
        archive.writestr("_rels/.rels", links(link("rId1", "officeDocument", "xl/workbook.bin")))
        archive.writestr("xl/styles.bin", b"".join(styles))
        book = [_record(131), _record(143), *entries, _record(144), _record(157, bytes(26)), _record(132)]
        archive.writestr("xl/workbook.bin", b"".join(book))
        to_sheets = (link(f"rId{i}", "worksheet", f"worksheets/sheet{i}.bin") for i in range(len(sheets)))
        archive.writestr("xl/_rels/workbook.bin.rels", links(*to_sheets, link("s", "styles", "styles.bin")))
        for i, rows in enumerate(sheets.values()):
            archive.writestr(f"xl/worksheets/sheet{i}.bin", _xlsb_sheet(rows))
