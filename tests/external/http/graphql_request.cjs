// Asks for the employer with graphql-request. INDEED_URL is the broker's base URL for that employer.

const { GraphQLClient } = require("graphql-request");

const client = new GraphQLClient(`${process.env.INDEED_URL}/graphql`);
client.request("query Employer { employer { id name } }").then(console.log);
