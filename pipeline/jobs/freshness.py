"""Whether the outputs of an input are up to date: by the status of its files, or else by their content."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from clearstack.jobs import first_receipts
from clearstack.jobs.identity import identity, quick_identity
from clearstack.runtime.files.inputs import open_input
from clearstack.settings.request import Request
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.receipts import Maker, Proof, Receipt
from clearstack.storage.places.paths import split_dataset


def maker_of(job: Path, request: Request) -> Maker:
    """What the receipts will say of this input. The status comes first, so that it is never the newer."""
    return Maker(job, request.source, quick_identity(request), identity(request))


def is_up_to_date(job: Path, request: Request, *, renew: bool) -> bool:
    """With `renew`, receipts that needed a look at the content are rewritten so that they need none."""
    if not split_dataset(request.source)[0].exists():
        return False
    quick = quick_identity(request)

    @cache
    def maker(has_links: bool) -> Maker:
        """Only the input itself can tell where its links lead today."""
        linked = open_input(request).linked if has_links else []
        return Maker(job, request.source, quick, identity(request), linked)

    def fits(proof: Proof) -> bool:
        if proof.has_status(quick):
            return True
        return bool(proof.essence) and proof.essence == maker(bool(proof.linked)).whole_essence()

    if not (proofs := _standing_proofs(request, fits)):
        return first_receipts.is_current(request, quick)
    for receipt, proof in proofs.items():
        if renew and not (proof.essence and proof.has_status(quick)):
            with suppress(OSError, FileError, ValueError):  # the output is up to date all the same
                _renew(request, receipt, proof, maker(bool(proof.linked)))
    return True


def _standing_proofs(request: Request, fits: Callable[[Proof], bool]) -> dict[Receipt, Proof]:
    """One for each output, or none. An edited report or error map is no reason to do the work again."""
    proofs = {}
    for number, receipt in enumerate(map(Receipt, request.outputs)):
        if not (proof := receipt.standing(fits, even_if_edited=number > 0)):
            return {}
        proofs[receipt] = proof
    return proofs


def _renew(request: Request, receipt: Receipt, proof: Proof, maker: Maker) -> None:
    renewed = receipt.renewed(proof, maker)
    # A proof of format 2 takes its essence from files that must not have changed while they were read.
    if renewed.essence == proof.essence or proof.has_status(quick_identity(request)):
        receipt.exchange(proof, renewed)
