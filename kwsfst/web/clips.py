"""Clips and timelines as downloads."""

import io
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from fastapi import HTTPException, Response
from fastapi.responses import StreamingResponse

from kwsfst.api.clips import plan_clips, save_clips, write_timeline
from kwsfst.formats.label_files import file_name
from kwsfst.index.snapshot import snapshot_of
from kwsfst.values.hits import Hits
from kwsfst.web.limits import Limits, over_limit
from kwsfst.web.schemas import DownloadQuery
from kwsfst.web.wire import attachment, headers_of

FORMATS = ("clips", "joined", "otio")

_BLOCK = 1 << 20


class FileToSave:
    """A download too large for memory. Its file has no name on the disk, so nothing is left behind."""

    def __init__(self, name: str) -> None:
        self.name, self.file = name, tempfile.TemporaryFile()

    def response(self) -> Response:
        size = self.file.seek(0, io.SEEK_END)
        return StreamingResponse(self._blocks(), headers=headers_of(self.name) | {"Content-Length": str(size)})

    def _blocks(self) -> Iterator[bytes]:
        with self.file:
            self.file.seek(0)
            while block := self.file.read(_BLOCK):
                yield block


def download_clips(hits: Hits, query: DownloadQuery, limits: Limits, allow_commands: bool) -> Response:
    """What `kwsfst clips` makes of these hits: the folder as a ZIP, the joined file, or the timeline."""
    snapshot, stem = snapshot_of(hits), file_name(query.q)
    if not len(hits) or snapshot is None:
        raise HTTPException(422, "no hit is likely, so there is nothing to cut. Mark one right first.")
    if len(hits) > limits.clips:
        raise over_limit(f"there are {len(hits):,} likely hits to cut", limits.clips)
    clips = plan_clips(snapshot, hits, query.around)
    if not any(clip.source for clip in clips):
        raise HTTPException(
            404, "these recordings were indexed without audio. Add it with: kwsfst index --audio FOLDER -o INDEX"
        )
    if query.format == "otio":
        write_timeline(clips, stream := io.StringIO(), allow_commands=allow_commands)
        return attachment(f"{stem}.otio", stream.getvalue().encode(errors="replace"))
    if (seconds := sum(clip.clip_end - clip.clip_start for clip in clips)) > limits.saved_seconds:
        raise over_limit(f"the clips last {seconds:,.0f} seconds", limits.saved_seconds)
    with tempfile.TemporaryDirectory(prefix="kwsfst-") as folder:
        made = save_clips(clips, folder, join=query.format == "joined", allow_commands=allow_commands)
        # Alone, a joined file could not say that some hits are missing from it.
        if query.format == "joined" and not any(clip.problem for clip in made):
            saved = FileToSave(stem + Path(made[0].file).suffix)
            with open(Path(folder, made[0].file), "rb") as joined:
                shutil.copyfileobj(joined, saved.file)
            return saved.response()
        saved = FileToSave(f"{stem}.clips.zip")
        with zipfile.ZipFile(saved.file, "w") as archive:
            for path in sorted(Path(folder).iterdir()):
                archive.write(path, path.name)
        return saved.response()
