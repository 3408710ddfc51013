// Fetches a hit's sound with a little context, and plays it.
import { request } from "./api.js";
import { $ } from "./dom.js";
import { keyOf } from "./query.js";

const CONTEXT = 1.5;
const LONGEST = 59;
const RATE = 16000;
const WAV_HEADER = 44;

const sound = $("sound");
let loaded = null;
let playing = null;

// Sends "change" when playing starts or stops, and "time" at each frame between.
export const events = new EventTarget();

export const playingKey = () => playing?.key;

export function windowOf(hit) {
  const start = Math.max(hit.start - CONTEXT, 0);
  return { start, end: Math.min(hit.end + CONTEXT, start + LONGEST) };
}

export function clipOf(hit) {
  if (loaded?.key === keyOf(hit)) return loaded.clip;
  const { start, end } = windowOf(hit);
  const clip = request("api/audio", { recording: hit.recording, channel: hit.channel, start, end })
    .then((response) => response.arrayBuffer())
    .then((wav) => {
      const samples = new Int16Array(wav, WAV_HEADER);
      return { wav, samples, start, end: start + samples.length / RATE };
    });
  loaded = { key: keyOf(hit), clip };
  clip.catch(() => loaded?.clip === clip && (loaded = null));
  return clip;
}

export function stop() {
  playing = null;
  sound.pause();
  events.dispatchEvent(new Event("change"));
}

export async function play(hit, from = 0, until = Infinity) {
  const turn = (playing = { key: keyOf(hit) });
  events.dispatchEvent(new Event("change"));
  try {
    const { wav, start } = await clipOf(hit);
    if (playing !== turn) return;
    const previous = sound.src;
    sound.src = URL.createObjectURL(new Blob([wav], { type: "audio/wav" }));
    URL.revokeObjectURL(previous);
    sound.currentTime = Math.max(from - start, 0);
    await sound.play();
    const follow = () => {
      if (playing !== turn) return;
      if (sound.paused || start + sound.currentTime >= until) return stop();
      events.dispatchEvent(new CustomEvent("time", { detail: start + sound.currentTime }));
      requestAnimationFrame(follow);
    };
    follow();
  } catch (error) {
    if (playing !== turn) return;
    stop();
    throw error;
  }
}
