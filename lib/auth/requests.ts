/** The codes of PostgreSQL's Authentication message. */
export const AuthRequest = {
  ok: 0,
  cleartext: 3,
  md5: 5,
  sasl: 10,
  saslContinue: 11,
  saslFinal: 12,
} as const;
