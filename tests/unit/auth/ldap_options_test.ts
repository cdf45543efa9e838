import assert from "node:assert/strict";
import { ldapTarget, parseLdapOptions } from "../../../lib/auth/ldap_options.ts";

Deno.test("a URL gives the same options as separate words", () => {
  const words = 'ldapserver="a b:1636" ldapscheme=ldaps ldapbasedn="o=x y" ldapsearchattribute=cn';
  const { value } = parseLdapOptions(words);
  assert.deepEqual(value.servers, [{ host: "a", port: 636 }, { host: "b", port: 1636 }]);
  assert.deepEqual(parseLdapOptions('ldapurl="ldaps://a b:1636/o=x%20y?cn?sub"').value, value);
  assert.equal(ldapTarget(value.lookup, "$&$'"), "(cn=$&$')");
});

Deno.test("contradictory or incomplete options are named, and no password with them", () => {
  const faults = {
    "ldapprefix=uid=": /needs ldapserver/,
    "ldapserver=a ldapprefix=uid= ldapbindpasswd=hunter2": /ldapbindpasswd cannot be used with/,
    "ldapserver=a ldapbasedn=o ldapsearchattribute=a ldapsearchfilter=b": /cannot be used with/,
    "ldapserver=a ldapbasedn=o ldapport=99999": /invalid LDAP port/,
    "ldapserver=a ldapbasedn=o ldaptls=yes": /ldaptls must be 0 or 1/,
    "ldapserver=a ldapbasedn=o ldapbindpasswd= hunter2": /option 4 is not of the form/,
    "ldapurl=http://a/": /must begin with ldap/,
    "ldapurl=ldap://a/o?uid?deep": /scope/,
    "ldapsever=a": /unknown LDAP option "ldapsever"/,
  };
  for (const [text, pattern] of Object.entries(faults)) {
    assert.match(parseLdapOptions(text).error, pattern);
    assert.doesNotMatch(parseLdapOptions(text).error, /hunter2/);
  }
});

Deno.test("a user name cannot carry filter or DN syntax", () => {
  const search = parseLdapOptions("ldapserver=a ldapbasedn=o=x").value.lookup;
  const bind = parseLdapOptions('ldapserver=a ldapprefix=uid= ldapsuffix=",o=x"').value.lookup;
  assert.equal(ldapTarget(bind, "zoë@example.com"), "uid=zoë@example.com,o=x");
  for (const name of ["", "*", "a)(uid=b", "\\61nn", "ann ", " ann", "a\nb"]) {
    assert.deepEqual([ldapTarget(search, name), ldapTarget(bind, name)], [null, null]);
  }
  for (const name of ["ann,ou=other", "ann+cn=x", "#04", '"ann"', "a;b"]) {
    assert.equal(ldapTarget(bind, name), null);
  }
});
