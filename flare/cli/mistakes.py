from collections.abc import Sequence


def explain(message, parser, arguments):
    return message


def own_cause(error):
    return error
