listen:
- "[::]:53"
data: .
socket: sock
zones:
- name: nira.test
  file: zone
  sign: true
key_file: tsig.key
