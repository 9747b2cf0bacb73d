# A home with fibre and a slower, lossy satellite link, and a server that is
# reached through either.
domains:
  North: {core: true}
  South: {core: true}
  Fibre: {providers: [North], tags: [fibre]}
  Satellite: {providers: [South]}
  Home: {providers: [Fibre, Satellite]}
  Hosting: {providers: [North, South]}
hosts:
  laptop: {domain: Home, prefer: [Fibre]}
  server: {domain: Hosting}
links:
  - {between: [Home, Fibre], delay: 2ms, rate: 500mbit}
  - {between: [Home, Satellite], delay: 20ms, loss: 0.5%, mtu: 1400, rate: 50mbit, cost: 10}
