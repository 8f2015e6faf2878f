"""Every error that this package raises. No message holds a key, a weight or a loss."""


class FlasheError(Exception):
    """The base of all our errors."""


class ConfigError(FlasheError, ValueError):
    """A setting is wrong, the parties disagree on one, or a library that it needs is missing."""


class DataError(FlasheError, ValueError):
    """A plaintext, an update or a data file cannot be used as it is."""


class TrainingDataError(DataError):
    """One whose message quotes nothing of any row. The other parties are told the text of these alone."""


class FormatError(FlasheError, ValueError):
    """Bytes are damaged, too large, or of a version that this release does not read."""


class KeyMismatchError(FlasheError):
    """A key is missing, or is not the one that a ciphertext was made under."""


class MaskReuseError(FlasheError):
    """A second encryption under one key, round and client would reveal a difference of plaintexts."""


class IntegrityError(FlasheError):
    """What the arbiter delivered is not what the clients sent."""


class PeerError(FlasheError):
    """Another party stopped, or was silent past its deadline."""
