import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import type { Settings } from "../../config/config.ts";
import { DEFAULT_SETTINGS } from "../../config/settings.ts";
import type { Log, LogLevel, LogSubject } from "../../ports.ts";
import { systemError } from "../system_error.ts";
import { formatBody, formatJson } from "./format.ts";
import { LocalTime } from "./local_time.ts";
import { Output } from "./output.ts";
import { Syslog, type SyslogSettings } from "./syslog.ts";

export type LogSettings =
  & Pick<Settings, "logfile" | "log_format" | "syslog" | "verbose">
  & SyslogSettings;

const DRAIN_LIMIT_MS = 1000;

/** Collects a turn's lines for stderr, the log file and syslog. `flush` sends them. */
export class Logger implements Log {
  readonly #pid = process.pid;
  readonly #time = new LocalTime();
  readonly #warn = (message: string) => this.write("WARNING", message);
  readonly #syslogPath: string;
  readonly #stderr = Output.stderr(this.#warn);
  #quiet: boolean;
  #settings: LogSettings = DEFAULT_SETTINGS;
  #file: Output | null = null;
  /** Files that a reload replaced, until their last lines are out. */
  #retired: Output[] = [];
  #syslog: Syslog | null = null;
  #busy = false;

  constructor(quiet: boolean, syslogPath = "/dev/log") {
    this.#quiet = quiet;
    this.#syslogPath = syslogPath;
  }

  /** Opens the log file afresh, for rotation. Returns the fault and changes nothing, or null. */
  configure(settings: LogSettings): string | null {
    let file: Output | null = null;
    try {
      if (settings.logfile !== "") file = Output.file(settings.logfile, this.#warn);
    } catch (error) {
      return `cannot open logfile '${settings.logfile}': ${systemError(error)}`;
    }
    if (this.#file) this.#retired.push(this.#file);
    this.#file = file;
    this.#settings = settings;
    this.#busy = true;
    try {
      if (settings.syslog) this.#syslog ??= new Syslog(this.#syslogPath, this.#pid, this.#warn);
    } catch (error) {
      this.#warn(`syslog is not available: ${systemError(error)}`);
    }
    return null;
  }

  /** Takes up the format and verbosity alone, for lines logged before files may be opened. */
  configureFormat(settings: LogSettings): void {
    this.#settings = settings;
  }

  leaveStderr(): void {
    this.#quiet = true;
  }

  write(level: LogLevel, message: string, subject?: LogSubject): void {
    const settings = this.#settings;
    if (level === "DEBUG" ? settings.verbose < 1 : level === "NOISE" && settings.verbose < 2) {
      return;
    }
    // Even under -q, the reason for dying must go somewhere.
    const toStderr = !this.#quiet || (level === "FATAL" && !this.#file && !this.#syslog);
    const syslog = settings.syslog ? this.#syslog : null;
    if (!toStderr && !this.#file && !syslog) return;

    const epochMs = Date.now();
    const json = settings.log_format === "json";
    const body = json
      ? formatJson(epochMs, this.#pid, level, message, subject)
      : formatBody(message, subject);
    const line = json
      ? body + "\n"
      : `${this.#time.format(epochMs)} [${this.#pid}] ${level} ${body}\n`;
    if (toStderr) this.#stderr.add(line);
    this.#file?.add(line);
    syslog?.add(settings, level, body);
    this.#busy = true;
  }

  /** Never waits. Returns how soon to call again, in milliseconds. */
  flush(hurry = false): number {
    if (!this.#busy) return Infinity;
    this.#busy = false;
    let delayMs = Infinity;
    if (this.#retired.length > 0) {
      this.#retired = this.#retired.filter((file) => {
        delayMs = Math.min(delayMs, file.flush(hurry));
        return !((file.idle || file.failing) && file.close());
      });
    }
    delayMs = Math.min(
      delayMs,
      this.#syslog?.flush() ?? Infinity,
      this.#file?.flush(hurry) ?? Infinity,
      this.#stderr.flush(hurry),
    );
    if (delayMs !== Infinity) this.#busy = true;
    return delayMs;
  }

  /** Waits, for a bounded time, until every destination that works has taken its lines. */
  async drain(): Promise<void> {
    const deadlineMs = performance.now() + DRAIN_LIMIT_MS;
    while (performance.now() < deadlineMs) {
      this.flush(true);
      const outputs = [this.#stderr, this.#file, ...this.#retired];
      const waiting = outputs.some((output) => output && !output.idle && !output.failing);
      if (!waiting && this.#syslog?.idle !== false) return;
      await sleep(2);
    }
  }
}
