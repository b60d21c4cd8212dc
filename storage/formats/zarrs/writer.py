"""Writing a store. Tiles can write it in place."""

from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.writers import Writer
from clearstack.storage.store.sealed import write_store


def store_writer(clip: Clip, to: Destination) -> Writer:
    return Writer(
        lambda clip, path: write_store(clip, path, clip.record or to.provenance.record), in_place=True
    )
