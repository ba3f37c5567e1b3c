"""The options of the commands that read text tables."""

from argparse import ArgumentParser, Namespace

from data_gen.importers.table import Dialect

TIMES_HELP = "a file, FILE:ARRAY, numbers such as 0,0.5,1, lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT"


def add_dialect(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--encoding", help="of text that is neither UTF-8 nor UTF-16, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, where a file does not show it")
    add("--sheet", help="of an Excel workbook that has several")


def dialect(options: Namespace) -> Dialect:
    return Dialect(options.encoding, options.decimal, options.sheet)
