"""One reason to doubt a fit."""

import attrs


@attrs.frozen
class Finding:
    """What is wrong, what shows it, and what to do. Warnings, the summary and the report all print `str(finding)`.

    Parameters
    ----------
    cause, evidence, cure
        Whole sentences. The cure names the option that deals with the cause.

    Examples
    --------
    >>> import sysidkit as sk
    >>> print(sk.Finding("The sensor saturates.", "40 readings are at 10 V.", "Set them to NaN."))
    The sensor saturates. 40 readings are at 10 V. Set them to NaN.
    """

    cause: str = attrs.field(validator=attrs.validators.instance_of(str))
    evidence: str = attrs.field(validator=attrs.validators.instance_of(str))
    cure: str = attrs.field(validator=attrs.validators.instance_of(str))

    def __str__(self) -> str:
        return " ".join(part for part in (self.cause, self.evidence, self.cure) if part)
