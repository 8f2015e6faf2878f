"""Every error that this package raises. No message holds a key, a weight or a loss."""


class FlasheError(Exception):
    """The base of every error that this package raises. Catch it to catch them all.

    Example:
        >>> try:
        ...     FlasheEncrypt().encrypt([1], round_index=1)
        ... except FlasheError as error:
        ...     print(error)
        there is no privacy key: call generate_key or set_privacy_key first
    """


class ConfigError(FlasheError, ValueError):
    """A setting is wrong, the parties disagree on one, or a library that it needs is missing.

    Example:
        >>> FlasheEncrypt(modulus_bits=100)
        Traceback (most recent call last):
        federatedml.errors.ConfigError: modulus_bits takes a whole number from 2 to 64, not 100
    """


class DataError(FlasheError, ValueError):
    """A plaintext, an update or a data file cannot be used as it is.

    Example:
        >>> FlasheEncrypt().encrypt([0.5], round_index=1)
        Traceback (most recent call last):
        federatedml.errors.DataError: encrypt takes integers, not float64: quantize floats first
    """


class TrainingDataError(DataError):
    """One whose message quotes nothing of any row. The other parties are told the text of these alone."""


class FormatError(FlasheError, ValueError):
    """Bytes are damaged, too large, or of a version that this release does not read.

    Example:
        >>> Ciphertext.from_bytes(b"hello")
        Traceback (most recent call last):
        federatedml.errors.FormatError: these bytes are not a ciphertext
    """


class KeyMismatchError(FlasheError):
    """A key is missing, or is not the one that a ciphertext was made under.

    Example:
        >>> mine, yours = FlasheEncrypt(), FlasheEncrypt()
        >>> mine.generate_key()
        >>> yours.generate_key()
        >>> yours.decrypt(mine.encrypt([1], round_index=1))
        Traceback (most recent call last):
        federatedml.errors.KeyMismatchError: the ciphertext was made under another key
    """


class MaskReuseError(FlasheError):
    """A client tried to encrypt twice under one key and round, which would show the difference of the plaintexts.

    Example:
        >>> cipher = FlasheEncrypt()
        >>> cipher.generate_key()
        >>> first = cipher.encrypt([1], round_index=1)
        >>> cipher.encrypt([2], round_index=1)
        Traceback (most recent call last):
        federatedml.errors.MaskReuseError: client 0 has already encrypted in round 1 under this key: ...
    """


class IntegrityError(FlasheError):
    """What the arbiter delivered is not what the clients sent, or a model does not match its receipt.

    Example:
        try:
            trainer.train()
        except IntegrityError:
            torch.save(model.state_dict(), "last_good_model.bin")  # a sum that fails its check is never applied
    """


class PeerError(FlasheError):
    """Another party stopped, or was silent past its deadline. The message names that party.

    Example:
        try:
            trainer.train()
        except PeerError as error:
            print(error)  # such as: host 10000 sent nothing for 3600 s in round 4
    """
