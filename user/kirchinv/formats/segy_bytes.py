"""Sizes of SEG-Y's headers, and where their words start. Bytes count from 1, as in the standard."""

TEXT_BYTES = 3200  # of a textual header
REEL_BYTES = 3600  # of the textual and binary headers together

# The binary header.
INTERVAL = 3217  # microseconds
SAMPLE_COUNT = 3221
FORMAT = 3225
SORTING = 3229
LENGTH_UNIT = 3255
REVISION = 3501  # a byte for the major number, and one for the minor
FIXED_LENGTH = 3503
EXTENDED_TEXTS = 3505  # how many further textual headers follow; -1 if the last of them says "EndText"
# Those that revision 2 added.
LONG_SAMPLE_COUNT = 3269
PRECISE_INTERVAL = 3273
BYTE_ORDER_MARK = 3297  # the bytes 1, 2, 3, 4
EXTRA_HEADERS = 3507  # how many additional headers each trace has
TRACE_COUNT = 3513
FIRST_TRACE = 3521  # its offset in the file
TRAILERS = 3529  # how many textual stanzas follow the traces; -1 if that is not known

STACKED = 4  # at SORTING: horizontally stacked traces
LENGTH_CODES = {"m": 1, "ft": 2}  # at LENGTH_UNIT

# A trace header.
TRACE_SAMPLE_COUNT = 115

# Revision 2's first additional trace header, which ends in this name.
EXTENSION_NAME = "SEG00001"
EXTENSION_SAMPLE_COUNT = 137
EXTENSION_EXTRA_HEADERS = 157
