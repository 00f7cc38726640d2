"""A string that stays out of logs, errors and reprs."""

import hmac

from attrs import field, frozen


@frozen(eq=False)
class Secret:
    _value: str = field(repr=False)

    def reveal(self) -> str:
        return self._value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and hmac.compare_digest(
            self._value.encode(errors="surrogatepass"), other._value.encode(errors="surrogatepass")
        )

    def __hash__(self) -> int:
        return hash(self._value)
