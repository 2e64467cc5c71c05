"""A receiver's bytes, decoded whole."""

from planefix.drivers.receivers.stream import GnssStream


def decode(content, kind=object, near_ns=None):
    return [
        item for item in GnssStream(near_ns).feed(content, final=True) if isinstance(item, kind)
    ]


def by_signal(epochs):
    return {
        (e.time_ns, row["key"], row["attribute"]): row
        for e in epochs
        for row in e.signals
        if row["code_m"] > 0
    }
