// Plays a whole recording, and keeps the place in one that has no media.
import { withQuery } from "./address.js";
import { request } from "./api.js";
import { $ } from "./dom.js";

const PIECE = 10;
const DRIFT = 0.25;

const media = $("media");
const picture = $("picture");
const pieces = new Map();
let about = null;
let place = 0;
let converted = false;
let pieceShown = null;

// Sends "change" when playing starts or stops, "time" when the place moves, and "fault" with a message.
export const events = new EventTarget();
const send = (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail }));

export const now = () => place;
export const isPlaying = () => !media.paused;

// Where the browser's clock stands at the recording's time 0.
const origin = () => (converted ? 0 : about.media.origin);

function attach(convert) {
  converted = convert;
  const resume = isPlaying();
  media.src = withQuery("api/media", { recording: about.name, key: about.media.key, wav: convert || "" });
  media.playbackRate = media.defaultPlaybackRate;
  media.currentTime = place + origin();
  media.hidden = convert || !about.media.video;
  picture.hidden = !convert || !about.media.video;
  showPicture();
  if (resume) play();
}

export function open(recording) {
  about = recording;
  if (about.media) attach(!about.media.type);
}

export function seek(time) {
  place = Math.min(Math.max(time, 0), about.duration);
  if (about.media) media.currentTime = place + origin();
  showPicture();
  send("time", place);
}

// A failure to load is told by the element's own event, and a refusal to start unasked needs no word.
export const play = () => about.media && media.play().catch(() => {});
export const toggle = () => (isPlaying() ? media.pause() : play());

export function setSpeed(rate) {
  for (const element of [media, picture]) element.playbackRate = element.defaultPlaybackRate = rate;
}

// Where a browser cannot play a video, the sound comes as WAV. The picture follows it in short pieces, made on demand.
function piece(number) {
  if (!pieces.has(number)) {
    const abort = new AbortController();
    const made = request("api/picture", { recording: about.name, start: number * PIECE, end: (number + 1) * PIECE }, { signal: abort.signal });
    pieces.set(number, { abort, address: made.then(async (response) => URL.createObjectURL(await response.blob()), () => "") });
  }
  return pieces.get(number).address.catch(() => "");
}

async function showPicture() {
  if (picture.hidden) return;
  const number = Math.floor(place / PIECE);
  for (const [other, { abort, address }] of pieces) {
    if (other === number || other === number + 1) continue;
    abort.abort();
    address.then(URL.revokeObjectURL, () => {});
    pieces.delete(other);
  }
  if (pieceShown !== number) picture.pause();
  const address = await piece(number);
  if (!address || number !== Math.floor(place / PIECE)) return;
  if (picture.src !== address) picture.src = address;
  pieceShown = number;
  if (isPlaying() && (number + 1) * PIECE < about.duration) piece(number + 1);
  if (!picture.seeking && Math.abs(picture.currentTime - (place % PIECE)) > DRIFT) picture.currentTime = place % PIECE;
  if (!isPlaying()) picture.pause();
  else if (picture.paused && !picture.ended) picture.play().catch(() => {});
}

let frame = 0;

function follow() {
  cancelAnimationFrame(frame);
  if (media.readyState && !media.seeking && isPlaying()) send("time", (place = Math.max(media.currentTime - origin(), 0)));
  showPicture();
  if (isPlaying()) frame = requestAnimationFrame(follow);
}

media.onplay = media.onpause = () => {
  send("change");
  follow();
};
// A hidden tab gets no frames.
media.ontimeupdate = follow;
media.onloadedmetadata = () => about.media.video && !converted && !media.videoWidth && attach(true);
media.onerror = () => (converted ? send("fault", "The recording cannot be played. Reload the page to try again.") : attach(true));
