listen: ["3fff:1::53"]
key_file: tsig.key # every host's key, one after another
zones:
  - {name: nira.test, file: nira.test.zone}
