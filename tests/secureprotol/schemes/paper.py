"""The paper's equations 1 to 3 and docs/wire-format.md, value by value, on OpenSSL's AES.

It shares no code with the package.
"""

import hashlib
import hmac
import struct
import zlib

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def prf(key, i, j, d, bits):
    """F_k(i || j || d)."""
    subkey = hmac.new(key, b"flashe/v1/mask\0" + struct.pack("<QQQ", 0, i, j), hashlib.sha256).digest()
    size = 4 if bits <= 32 else 8
    block, offset = divmod(d * size, 16)
    stream = Cipher(algorithms.AES(subkey), modes.ECB()).encryptor().update(block.to_bytes(16, "little"))
    return int.from_bytes(stream[offset : offset + size], "little") % 2**bits


def mask(key, i, j, d, bits, masking):
    return prf(key, i, j, d, bits) - (prf(key, i, j + 1, d, bits) if masking == "double" else 0)


def encrypt(key, m, i, j, bits, masking):
    return [(m[d] + mask(key, i, j, d, bits, masking)) % 2**bits for d in range(len(m))], i, {j}


def add(first, second, bits):
    (c1, i, s1), (c2, _, s2) = first, second
    return [(a + b) % 2**bits for a, b in zip(c1, c2, strict=True)], i, s1 | s2


def decrypt(key, ciphertext, bits, masking):
    c, i, s = ciphertext
    return [(c[d] - sum(mask(key, i, j, d, bits, masking) for j in s)) % 2**bits for d in range(len(c))]


def key_id(key):
    return hashlib.sha256(b"flashe/v1/key-id\0" + key).digest()[:8]


def key_bytes(key):
    return b"FLSK\x01\x01" + key_id(key) + key


def to_bytes(key, ciphertext, bits, masking):
    c, i, s = ciphertext
    senders = sum(2**j for j in s).to_bytes(max(s) // 8 + 1, "little")
    data = b"FLSH" + bytes([1, 1, bits, 2 if masking == "double" else 1, 0]) + key_id(key)
    data += struct.pack("<IQQHH", i, 0, len(c), len(senders), 0) + senders
    shift = 0
    for width in (64, 32, 16, 8, 4, 2, 1):
        if bits & width:
            plane = sum((value >> shift) % 2**width << (d * width) for d, value in enumerate(c))
            data += plane.to_bytes((len(c) * width + 7) // 8, "little")
            shift += width
    return data + struct.pack("<I", zlib.crc32(data))
